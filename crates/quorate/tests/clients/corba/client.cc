// A client of probe_server and of examples/corba-bank.
//
// Usage: client [ORB OPTIONS] REF COMMAND [ARGS]
//
// REF is an IOR or a corbaloc, of
//   a probe:     types [narrow] | objects | oneways | stamped | stall MS | fall-ill |
//                bounce DEPTH | lend | tell FIRST | notes | counter |
//                time three|forty_three COUNT
//   a counter:   next
//   a teller:    open OWNER | transfer FROM_IOR TO_IOR AMOUNT | deposits OWNER COUNT |
//                persist OWNER
//   an account:  balance
//
// A result is printed on a line of its own, before the last line, `ok COMMAND`. After a failure
// the last line names the case or the exception, and the exit status is 1.

#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <cwchar>
#include <map>
#include <string>
#include <vector>

#include "bank.hh"
#include "probe.hh"

namespace {

using namespace CORBA;
using namespace Lab::Types;
using std::printf;

ORB_var orb;
const char* running = nullptr;  // The case to blame for an exception.

[[noreturn]] void fail(const char* what) {
  printf("failed: %s\n", what);
  std::exit(1);
}

#define CHECK(name, ...)              \
  do {                                \
    running = name;                   \
    if (!(__VA_ARGS__)) fail(name);   \
    running = nullptr;                \
  } while (false)

std::string describe(const SystemException& error) {
  const char* status[] = {" COMPLETED_YES", " COMPLETED_NO", " COMPLETED_MAYBE"};
  return std::string(error._name()) + status[error.completed()];
}

template <class Interface>
typename Interface::_var_type resolve(const char* text) {
  Object_var object = orb->string_to_object(text);
  typename Interface::_var_type narrowed = Interface::_narrow(object);
  if (is_nil(narrowed)) fail("the reference has another type");
  return narrowed;
}

void print(Object_ptr object) { std::puts(String_var(orb->object_to_string(object))); }
void print(long long number) { printf("%lld\n", number); }

bool same(const char* a, const char* b) { return std::strcmp(a, b) == 0; }

bool same(const Padded& a, const Padded& b) {
  return a.first == b.first && a.real == b.real && a.letter == b.letter && a.big == b.big &&
         same(a.text, b.text) && a.small == b.small && a.flag == b.flag && a.single == b.single &&
         a.last == b.last && a.huge == b.huge;
}

bool same(const Tree& a, const Tree& b) {
  if (a.mark != b.mark || a.children.length() != b.children.length()) return false;
  for (ULong i = 0; i < a.children.length(); i++) {
    if (!same(a.children[i], b.children[i])) return false;
  }
  return true;
}

template <class Sequence>
bool same_items(const Sequence& a, const Sequence& b) {
  return a.length() == b.length() &&
         std::equal(a.get_buffer(), a.get_buffer() + a.length(), b.get_buffer());
}

template <class Sequence>
Sequence ramp(ULong length, double step) {
  Sequence items;
  items.length(length);
  for (ULong i = 0; i < length; i++) items[i] = (i % 251 + 1) * step;
  return items;
}

Padded padded(const char* text) {
  return {0xA1, -2.5e100, 'q', -(1LL << 60), text, -300, true, 1.5f, 0xFE, ~0ULL - 1};
}

Grid grid = {{1.5, -2, 3e-9}, {4, 5e77, -6.25}};

void structs_and_unions(Lab::Probe_ptr p) {
  // Each length moves the members after the string to another alignment.
  for (std::string text; text.size() < 9; text += 'x') {
    const Padded sent = padded(text.c_str());
    CHECK("struct", same(Padded_var(p->echo_padded(sent)).in(), sent));
  }
  CHECK("enum", p->echo_colour(blue) == blue);

  ByColour colour;
  colour.real(0.125);
  CHECK("enum union, double", ByColour_var(p->echo_by_colour(colour))->real() == 0.125);
  colour.text("leaf");
  CHECK("enum union, string", same(ByColour_var(p->echo_by_colour(colour))->text(), "leaf"));
  colour._default();
  CHECK("enum union, no member", ByColour_var(p->echo_by_colour(colour))->_d() == blue);

  ByFlag flag;
  flag.big(1LL << 40);
  CHECK("boolean union", p->echo_by_flag(flag).big() == 1LL << 40);
  flag._default();
  CHECK("boolean union, no member", !p->echo_by_flag(flag)._d());

  ByShort choice;
  ByShort_var got;
  choice.record(padded("inside"));
  for (Short label : {-1, 2}) {
    choice._d(label);
    CHECK("short union, struct", got = p->echo_by_short(choice),
          got->_d() == label && same(got->record(), choice.record()));
  }
  choice.tiny(9);
  CHECK("short union, octet", ByShort_var(p->echo_by_short(choice))->tiny() == 9);
  choice.other("else");
  choice._d(77);
  CHECK("short union, default", got = p->echo_by_short(choice),
        got->_d() == 77 && same(got->other(), "else"));
}

void collections(Lab::Probe_ptr p) {
  CHECK("array", !std::memcmp(Grid_var(p->echo_grid(grid)).in(), grid, sizeof grid));
  for (ULong length : {0, 1, 5000}) {
    Octet before = 0x5A;
    const auto sent = ramp<Doubles>(length, 0.37);
    CHECK("doubles", same_items(Doubles_var(p->echo_doubles(before, sent)).in(), sent) &&
                         before == 0x5A);
  }
  for (ULong length : {0, 3, 300000}) {
    const auto sent = ramp<Octets>(length, 1);
    CHECK("octets", same_items(Octets_var(p->echo_octets(sent)).in(), sent));
  }
  const auto few = ramp<FewShorts>(4, -3);
  CHECK("bounded sequence", same_items(FewShorts_var(p->echo_few_shorts(few)).in(), few));

  // Enough of them that fragments end inside strings, lengths and padding.
  Strings sent;
  sent.length(2000);
  for (ULong i = 0; i < 2000; i++) sent[i] = std::string(i % 11, 'a' + i % 26).c_str();
  Strings_var got;
  CHECK("strings", got = p->echo_strings(sent), got->length() == 2000);
  for (ULong i = 0; i < 2000; i++) CHECK("strings", same(got.in()[i], sent[i]));
}

void texts_and_numbers(Lab::Probe_ptr p) {
  auto echoes = [&](const char* text) { return same(String_var(p->echo_string(text)), text); };
  std::string large;
  while (large.size() < 20000) large += std::to_string(large.size());
  CHECK("empty string", echoes(""));
  CHECK("20 kB string", echoes(large.c_str()));
  CHECK("Latin-1 string", echoes("d\xE9j\xE0 vu \xFF"));
  CHECK("bounded string", same(String_var(p->echo_word("eighteen")), "eighteen"));
  CHECK("fixed, odd digits", p->echo_price(Price("-1234567.89")) == Fixed("-1234567.89"));
  CHECK("fixed, even digits", p->echo_ratio(Ratio("0.125")) == Fixed("0.125"));

  String_var b = string_dup("old"), c;
  Double e = 0;
  CHECK("inout and out", p->shuffle(5, b.inout(), c.out(), "newer", e) == 5 && same(b, "newer") &&
                             same(c, "old") && e == 2.5);
  CHECK("attribute", p->label("tag"), same(String_var(p->label()), "tag"));
}

void wide(Lab::Probe_ptr p) {
  auto echoes = [&](const WChar* text) {
    return std::wcscmp(WString_var(p->echo_wstring(text)), text) == 0;
  };
  CHECK("wchar", p->echo_wchar(L'\u20AC') == L'\u20AC');
  CHECK("empty wstring", echoes(L""));
  CHECK("wstring", echoes(L"\u03A9 \u65E5\u672C"));
  // omniORB wants UTF-16 units even where wchar_t is wider, so U+1D11E is a surrogate pair.
  CHECK("non-BMP wstring", echoes(L"clef \xD834\xDD1E"));
  CHECK("20 kB wstring", echoes(std::wstring(10000, L'\u0416').c_str()));
}

void anys(Lab::Probe_ptr p, Lab::Counter_ptr counter) {
  Any sent;
  Any_var got;
  auto echo = [&]() -> const Any& {
    got = p->echo_any(sent);
    if (!TypeCode_var(got->type())->equal(TypeCode_var(sent.type()))) fail(running);
    return got.in();
  };
  CHECK("empty any", echo(), true);

  Double real;
  sent <<= Double(6.5);
  CHECK("any of double", (echo() >>= real) && real == 6.5);

  const char* text;
  sent <<= "word";
  CHECK("any of string", (echo() >>= text) && same(text, "word"));

  const Padded* record;
  sent <<= padded("any");
  CHECK("any of struct", (echo() >>= record) && same(*record, padded("any")));

  const Any* inner;
  sent <<= Any(sent);
  CHECK("any of any", (echo() >>= inner) && (*inner >>= record) && same(*record, padded("any")));

  ByShort choice;
  const ByShort* chosen;
  choice.other("else");
  choice._d(77);
  sent <<= choice;
  CHECK("any of union", (echo() >>= chosen) && chosen->_d() == 77 && same(chosen->other(), "else"));

  const auto doubles = ramp<Doubles>(3000, 0.5);
  const Doubles* items;
  sent <<= doubles;
  CHECK("any of alias", (echo() >>= items) && same_items(*items, doubles));
  sent.type(TypeCode_var(_tc_Doubles->content_type()));
  CHECK("any of sequence", (echo() >>= items) && same_items(*items, doubles));

  Grid_forany cells;
  sent <<= Grid_forany(grid);
  CHECK("any of array", (echo() >>= cells) && !std::memcmp(cells.in(), grid, sizeof grid));

  Colour colour;
  sent <<= green;
  CHECK("any of enum", (echo() >>= colour) && colour == green);

  Tree tree{1, {}};
  for (Octet mark = 2; mark < 5; mark++) {
    Tree parent{mark, {}};
    parent.children.length(2);
    parent.children[0] = parent.children[1] = tree;
    tree = parent;
  }
  const Tree* grown;
  sent <<= tree;
  CHECK("any of recursive struct", (echo() >>= grown) && same(*grown, tree));

  Lab::Counter_ptr object;
  sent <<= counter;
  CHECK("any of reference",
        (echo() >>= object) && object->_is_equivalent(counter) && object->next() == 1);

  TypeCode_ptr type;
  sent <<= _tc_ByColour;
  CHECK("any of TypeCode", (echo() >>= type) && type->equal(_tc_ByColour));

  for (TypeCode_ptr each : {_tc_long, _tc_Padded, _tc_ByFlag, _tc_ByShort, _tc_Grid, _tc_Word,
                            _tc_Price, _tc_Tree, Lab::_tc_Counter, Lab::_tc_Refused}) {
    CHECK("TypeCode", TypeCode_var(p->echo_type(each))->equal(each));
  }
}

void exceptions(Lab::Probe_ptr p, Lab::Counter_ptr counter) {
  try {
    CHECK("user exception", p->refuse("no", counter), false);
  } catch (const Lab::Refused& e) {
    CHECK("user exception's members", e.code == 7 && same(e.reason, "no") && e.weight == 0.25 &&
                                          e.witness->_is_equivalent(counter));
  }
  try {
    CHECK("system exception", p->fail(4242), false);
  } catch (const NO_RESOURCES& e) {
    CHECK("system exception's members", e.minor() == 4242 && e.completed() == COMPLETED_YES);
  }
}

void types(Lab::Probe_ptr p, bool narrow) {
  structs_and_unions(p);
  collections(p);
  texts_and_numbers(p);
  if (narrow) {
    std::puts("skipped the wide cases: a corbaloc names no code sets");
  } else {
    wide(p);
  }
  Lab::Counter_var counter = p->make_counter();
  anys(p, counter);
  exceptions(p, counter);
  counter->destroy();
}

void objects(Lab::Probe_ptr p) {
  Lab::Counter_var a = p->make_counter(), b = p->make_counter();
  CHECK("separate counters", a->next() == 1 && a->next() == 2 && b->next() == 1);
  CHECK("is_mine", p->is_mine(a) && !p->is_mine(Object::_nil()));
  CHECK("poke", p->poke(a) == 3 && a->next() == 4);
  Object_var back;
  CHECK("_is_equivalent", back = p->echo_object(a),
        back->_is_equivalent(a) && !back->_is_equivalent(b));
  CHECK("nil reference", is_nil(Object_var(p->echo_object(Object::_nil()))));
  CHECK("destroy", a->destroy(), !p->is_mine(a));
  try {
    CHECK("call after destroy", a->next(), false);
  } catch (const OBJECT_NOT_EXIST&) {
    CHECK("_non_existent", a->_non_existent() && !b->_non_existent());
  }
  b->destroy();
}

void oneways(Lab::Probe_ptr p) {
  const ULong count = 200, earlier = Longs_var(p->notes())->length();
  for (ULong n = 0; n < count; n++) p->note(n);
  // A call may overtake a oneway, so the last notes get some time to arrive.
  Longs_var notes = p->notes();
  for (int tries = 0; notes->length() < earlier + count && tries < 500; tries++) {
    usleep(10000);
    notes = p->notes();
  }
  CHECK("each oneway ran once", notes->length() == earlier + count);
  for (ULong n = 0; n < count; n++) CHECK("oneways in order", notes[earlier + n] == Long(n));
}

void measure(Lab::Probe_ptr p, const std::string& operation, long count) {
  const bool three = operation == "three";
  if (count < 1 || !(three || operation == "forty_three")) fail("usage");
  std::vector<double> millis;
  for (long i = -std::min(count, 200L); i < count; i++) {
    const auto start = std::chrono::steady_clock::now();
#define TRIPLE 1, 2.0, "sixteen letters."
    CHECK("sum", three ? p->three(TRIPLE) == 19
                       : p->forty_three(TRIPLE, TRIPLE, TRIPLE, TRIPLE, TRIPLE, TRIPLE, TRIPLE,
                                        TRIPLE, TRIPLE, TRIPLE, TRIPLE, TRIPLE, TRIPLE, TRIPLE,
                                        5) == 14 * 19 + 5);
    const std::chrono::duration<double, std::milli> took = std::chrono::steady_clock::now() - start;
    if (i >= 0) millis.push_back(took.count());
  }
  std::sort(millis.begin(), millis.end());
  printf("{\"p50_ms\":%.4f,\"p99_ms\":%.4f}\n", millis[count / 2], millis[count * 99 / 100]);
}

void progress(long done) {
  if (done % 100 == 0) printf("done %ld\n", done);
}

void deposits(Bank::Account_ptr account, long count) {
  for (long done = 1; done <= count; done++) {
    account->deposit(1);
    progress(done);
  }
  print(account->balance());
}

bool told_to_stop() {
  pollfd input{STDIN_FILENO, POLLIN, 0};
  char ignored[256];
  return access("stop", F_OK) == 0 ||
         (poll(&input, 1, 0) > 0 && read(STDIN_FILENO, ignored, sizeof ignored) <= 0);
}

// The balance should grow by at least `acknowledged`, and by at most `maybe` more.
void persist(Bank::Account_ptr account) {
  long acknowledged = 0, maybe = 0, refused = 0;
  std::map<std::string, long> errors;
  while (!told_to_stop()) {
    try {
      account->deposit(1);
      progress(++acknowledged);
    } catch (const SystemException& error) {
      errors[describe(error)]++;
      (error.completed() == COMPLETED_NO ? refused : maybe)++;
      usleep(10000);
    }
  }
  for (const auto& [name, count] : errors) printf("%ld of %s\n", count, name.c_str());
  // The outage may not be over yet.
  for (int tries = 1;; tries++) {
    try {
      const long long balance = account->balance();
      printf("{\"acknowledged\":%ld,\"maybe\":%ld,\"refused\":%ld,\"balance\":%lld}\n",
             acknowledged, maybe, refused, balance);
      return;
    } catch (const SystemException&) {
      if (tries == 100) throw;
      usleep(100000);
    }
  }
}

long number(const char* text) {
  char* end;
  const long value = std::strtol(text, &end, 10);
  if (end == text || *end) fail("an argument is not a number");
  return value;
}

void run(const char* ref, const char* command, int count, char** args) {
  auto is = [&](const char* name, int arity) { return same(command, name) && count == arity; };
  auto probe = [&] { return resolve<Lab::Probe>(ref); };
  auto account = [&]() -> Bank::Account_var { return resolve<Bank::Teller>(ref)->open(args[0]); };

  if (is("types", 0) || (is("types", 1) && same(args[0], "narrow"))) {
    types(probe(), count == 1);
  } else if (is("objects", 0)) {
    objects(probe());
  } else if (is("oneways", 0)) {
    oneways(probe());
  } else if (is("stamped", 0)) {
    const Lab::Stamped stamped = probe()->stamped();
    CHECK("stamped", stamped.value > 0 && stamped.nanos > 0);
    printf("{\"value\":%d,\"nanos\":%lld}\n", int(stamped.value), (long long)stamped.nanos);
  } else if (is("stall", 1)) {
    probe()->stall(number(args[0]));
  } else if (is("fall-ill", 0)) {
    probe()->fall_ill();
  } else if (is("bounce", 1)) {
    print(probe()->bounce(number(args[0])));
  } else if (is("lend", 0)) {
    CHECK("lend", probe()->lend() == 1);
  } else if (is("tell", 1)) {
    probe()->tell(number(args[0]));
  } else if (is("notes", 0)) {
    Longs_var notes = probe()->notes();
    std::sort(notes->get_buffer(), notes->get_buffer() + notes->length());
    for (ULong n = 0; n < notes->length(); n++) CHECK("each note once", notes[n] == Long(n));
    print(notes->length());
  } else if (is("counter", 0)) {
    print(Lab::Counter_var(probe()->make_counter()).in());
  } else if (is("next", 0)) {
    print(resolve<Lab::Counter>(ref)->next());
  } else if (is("time", 2)) {
    measure(probe(), args[0], number(args[1]));
  } else if (is("open", 1)) {
    print(account().in());
  } else if (is("balance", 0)) {
    print(resolve<Bank::Account>(ref)->balance());
  } else if (is("transfer", 3)) {
    Bank::Account_var from = resolve<Bank::Account>(args[0]), to = resolve<Bank::Account>(args[1]);
    print(resolve<Bank::Teller>(ref)->transfer(from, to, number(args[2])));
  } else if (is("deposits", 2)) {
    deposits(account(), number(args[1]));
  } else if (is("persist", 1)) {
    persist(account());
  } else {
    fail("usage");
  }
}

}  // namespace

int main(int argc, char** argv) try {
  std::setvbuf(stdout, nullptr, _IOLBF, 0);
  orb = ORB_init(argc, argv);
  if (argc < 3) fail("usage");
  run(argv[1], argv[2], argc - 3, argv + 3);
  orb->destroy();
  printf("ok %s\n", argv[2]);
} catch (const Exception& error) {
  if (running) printf("failed: %s\n", running);
  const SystemException* system = SystemException::_downcast(&error);
  std::puts(system ? describe(*system).c_str() : error._name());
  return 1;
}

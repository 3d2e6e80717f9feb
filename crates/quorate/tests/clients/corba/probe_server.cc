// Serves a Lab::Probe, under a key that differs in each process and under the key "Probe".
//
// Usage: probe_server [ORB OPTIONS] [--ior-file PATH] [--peer CORBALOC]

#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstring>
#include <mutex>
#include <string>
#include <thread>

#include "probe.hh"

namespace {

using namespace CORBA;
using namespace Lab::Types;
using Guard = std::lock_guard<std::mutex>;

ORB_var orb;
PortableServer::POA_var root;
const char* peer_address = nullptr;

class Counter : public POA_Lab::Counter {
  std::atomic<Long> count{0};

 public:
  Long next() override { return ++count; }

  void destroy() override {
    PortableServer::ObjectId_var id = root->servant_to_id(this);
    root->deactivate_object(id);
  }
};

class Probe : public POA_Lab::Probe {
  std::mutex lock;  // Never held across an outgoing call, which may come back here.
  std::string name;
  Longs noted;
  std::atomic<Long> bounced{0}, stamps{0};
  std::atomic<bool> alive{true};
  Lab::Probe_var known_peer;

  // Narrowed at first use, because the peer may start later than this server.
  Lab::Probe_var peer() {
    if (!peer_address) throw BAD_INV_ORDER(0, COMPLETED_NO);
    {
      Guard guard(lock);
      if (!is_nil(known_peer)) return known_peer;
    }
    Object_var object = orb->string_to_object(peer_address);
    Lab::Probe_var narrowed = Lab::Probe::_narrow(object);
    if (is_nil(narrowed)) throw INV_OBJREF(0, COMPLETED_NO);
    Guard guard(lock);
    known_peer = narrowed;
    return narrowed;
  }

 public:
  Padded* echo_padded(const Padded& v) override { return new Padded(v); }
  Colour echo_colour(Colour v) override { return v; }
  ByColour* echo_by_colour(const ByColour& v) override { return new ByColour(v); }
  ByFlag echo_by_flag(const ByFlag& v) override { return v; }
  ByShort* echo_by_short(const ByShort& v) override { return new ByShort(v); }
  Grid_slice* echo_grid(const Grid v) override { return Grid_dup(v); }
  Doubles* echo_doubles(Octet&, const Doubles& v) override { return new Doubles(v); }
  Octets* echo_octets(const Octets& v) override { return new Octets(v); }
  Strings* echo_strings(const Strings& v) override { return new Strings(v); }
  FewShorts* echo_few_shorts(const FewShorts& v) override { return new FewShorts(v); }
  char* echo_word(const char* v) override { return string_dup(v); }
  char* echo_string(const char* v) override { return string_dup(v); }
  WChar echo_wchar(WChar v) override { return v; }
  WChar* echo_wstring(const WChar* v) override { return wstring_dup(v); }
  Price echo_price(const Price& v) override { return v; }
  Ratio echo_ratio(const Ratio& v) override { return v; }
  Any* echo_any(const Any& v) override { return new Any(v); }
  TypeCode_ptr echo_type(TypeCode_ptr v) override { return TypeCode::_duplicate(v); }
  Object_ptr echo_object(Object_ptr v) override { return Object::_duplicate(v); }

  Octet shuffle(Octet a, char*& b, String_out c, const char* d, Double& e) override {
    c = b;
    b = string_dup(d);
    e = a / 2.0;
    return a;
  }

  char* label() override {
    Guard guard(lock);
    return string_dup(name.c_str());
  }

  void label(const char* v) override {
    Guard guard(lock);
    name = v;
  }

  void refuse(const char* reason, Lab::Counter_ptr witness) override {
    throw Lab::Refused(7, reason, witness, 0.25);
  }

  void fail(ULong minor_code) override { throw NO_RESOURCES(minor_code, COMPLETED_YES); }

  void note(Long n) override {
    Guard guard(lock);
    noted.length(noted.length() + 1);
    noted[noted.length() - 1] = n;
  }

  Longs* notes() override {
    Guard guard(lock);
    return new Longs(noted);
  }

  Lab::Counter_ptr make_counter() override {
    PortableServer::Servant_var<Counter> counter = new Counter;
    return counter->_this();
  }

  Long poke(Lab::Counter_ptr c) override { return c->next(); }

  Boolean is_mine(Object_ptr o) override {
    try {
      PortableServer::ServantBase_var servant = root->reference_to_servant(o);
      return true;
    } catch (const Exception&) {
      return false;
    }
  }

  Lab::Stamped stamped() override {
    const std::chrono::nanoseconds now = std::chrono::system_clock::now().time_since_epoch();
    return {++stamps, now.count()};
  }

  void stall(Long millis) override {
    std::this_thread::sleep_for(std::chrono::milliseconds(millis));
  }

  void fall_ill() override { alive = false; }
  Boolean is_alive() override { return alive; }

  Long three(Long a0, Double a1, const char* a2) override { return a0 + a1 + std::strlen(a2); }

  Long forty_three(
      Long a0, Double a1, const char* a2, Long a3, Double a4, const char* a5,
      Long a6, Double a7, const char* a8, Long a9, Double a10, const char* a11,
      Long a12, Double a13, const char* a14, Long a15, Double a16, const char* a17,
      Long a18, Double a19, const char* a20, Long a21, Double a22, const char* a23,
      Long a24, Double a25, const char* a26, Long a27, Double a28, const char* a29,
      Long a30, Double a31, const char* a32, Long a33, Double a34, const char* a35,
      Long a36, Double a37, const char* a38, Long a39, Double a40, const char* a41,
      Long a42) override {
    return a42 +
           three(a0, a1, a2) + three(a3, a4, a5) + three(a6, a7, a8) +
           three(a9, a10, a11) + three(a12, a13, a14) + three(a15, a16, a17) +
           three(a18, a19, a20) + three(a21, a22, a23) + three(a24, a25, a26) +
           three(a27, a28, a29) + three(a30, a31, a32) + three(a33, a34, a35) +
           three(a36, a37, a38) + three(a39, a40, a41);
  }

  Long bounces() override { return bounced; }

  Long bounce(Long depth) override {
    const Long seen = ++bounced;
    return depth > 0 ? seen + peer()->bounce(depth - 1) : seen;
  }

  void tell(Long first) override {
    for (Long n = first; n < first + 200; n++) peer()->note(n);
  }

  Long lend() override {
    Lab::Counter_var counter = make_counter();
    return peer()->poke(counter);
  }
};

PortableServer::POA_ptr poa(const char* name) {
  Object_var object = orb->resolve_initial_references(name);
  return PortableServer::POA::_narrow(object);
}

// By renaming, so that a reader never sees half of it.
bool publish(const std::string& path, const char* text) {
  const std::string draft = path + ".new";
  std::FILE* file = std::fopen(draft.c_str(), "w");
  if (!file) return false;
  const bool written = std::fprintf(file, "%s\n", text) > 0;
  return std::fclose(file) == 0 && written && std::rename(draft.c_str(), path.c_str()) == 0;
}

}  // namespace

int main(int argc, char** argv) try {
  orb = ORB_init(argc, argv);
  const char* ior_file = nullptr;
  for (int i = 1; i < argc; i += 2) {
    const std::string option = i + 1 < argc ? argv[i] : "";
    if (option == "--ior-file") {
      ior_file = argv[i + 1];
    } else if (option == "--peer") {
      peer_address = argv[i + 1];
    } else {
      std::fputs("usage: probe_server [ORB OPTIONS] [--ior-file PATH] [--peer CORBALOC]\n", stderr);
      return 2;
    }
  }

  auto* probe = new Probe;
  root = poa("RootPOA");
  PortableServer::ObjectId_var id = root->activate_object(probe);
  Object_var reference = root->id_to_reference(id);
  PortableServer::POAManager_var(root->the_POAManager())->activate();

  PortableServer::POA_var named = poa("omniINSPOA");
  id = PortableServer::string_to_ObjectId("Probe");
  named->activate_object_with_id(id, probe);
  PortableServer::POAManager_var(named->the_POAManager())->activate();

  if (ior_file && !publish(ior_file, String_var(orb->object_to_string(reference)))) {
    std::perror(ior_file);
    return 1;
  }
  orb->run();
} catch (const Exception& error) {
  std::fprintf(stderr, "probe_server: %s\n", error._name());
  return 1;
}

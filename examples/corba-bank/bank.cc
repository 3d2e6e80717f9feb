// A bank that keeps its accounts in memory. It can save and load them, and otherwise knows
// nothing of replication.
//
// Usage: bank -ORBendPoint giop:tcp:127.0.0.1:PORT
// The teller is then at corbaloc::127.0.0.1:PORT/Bank.

#include <algorithm>
#include <iomanip>
#include <iostream>
#include <limits>
#include <map>
#include <mutex>
#include <sstream>
#include <string>

#include "bank.hh"

namespace {

using Money = CORBA::LongLong;
using Balances = std::map<std::string, Money>;
using Guard = std::lock_guard<std::mutex>;

std::mutex lock;  // Guards the three below.
Balances balances;
Balances changed;
Money holdings = 0;  // The sum of the balances. While it fits, so does each of them.

PortableServer::POA_var accounts;
PortableServer::Current_var current;

void require(bool condition) {
  if (!condition) throw CORBA::BAD_PARAM(0, CORBA::COMPLETED_NO);
}

bool fits(Money sum, Money more) { return more <= std::numeric_limits<Money>::max() - sum; }

// An account's object id is its owner's name, so a reference outlives the process that made it.
std::string owner_of(PortableServer::ObjectId_var id) {
  std::string name(id->get_buffer(), id->get_buffer() + id->length());
  if (!balances.count(name)) throw CORBA::OBJECT_NOT_EXIST(0, CORBA::COMPLETED_NO);
  return name;
}

std::string owner_of(Bank::Account_ptr account) {
  require(!CORBA::is_nil(account));
  try {
    return owner_of(accounts->reference_to_id(account));
  } catch (const CORBA::Exception&) {
    throw CORBA::BAD_PARAM(0, CORBA::COMPLETED_NO);
  }
}

Money add(const std::string& owner, Money amount) {
  Money& balance = balances[owner];
  if (balance + amount < 0) throw Bank::Overdrawn(balance);
  holdings += amount;
  return changed[owner] = balance += amount;
}

// One line an account, sorted by owner, so that equal banks give equal bytes.
FT::State* encode(const Balances& from) {
  std::ostringstream out;
  for (const auto& [owner, balance] : from) out << std::quoted(owner) << ' ' << balance << '\n';
  const std::string text = out.str();
  auto* state = new FT::State;
  state->length(text.size());
  std::copy(text.begin(), text.end(), state->get_buffer());
  return state;
}

// Makes the bank `base` with the accounts of `state` laid over it. False, with nothing changed,
// if `state` is malformed.
bool load(Balances base, const FT::State& state) {
  std::istringstream in(std::string(state.get_buffer(), state.get_buffer() + state.length()));
  while (in.peek() != EOF) {
    std::string owner;
    Money balance;
    if (!(in >> std::quoted(owner) >> balance) || in.get() != '\n') return false;
    base[owner] = balance;
  }
  Money sum = 0;
  for (const auto& [owner, balance] : base) {
    if (balance < 0 || !fits(sum, balance)) return false;
    sum += balance;
  }
  balances = std::move(base);
  holdings = sum;
  changed.clear();
  return true;
}

// One servant answers for every account.
class Account : public POA_Bank::Account {
  static std::string called() { return owner_of(current->get_object_id()); }

 public:
  char* owner() override {
    Guard guard(lock);
    return CORBA::string_dup(called().c_str());
  }

  Money balance() override {
    Guard guard(lock);
    return balances[called()];
  }

  Money deposit(Money amount) override {
    Guard guard(lock);
    require(amount > 0 && fits(holdings, amount));
    return add(called(), amount);
  }

  Money withdraw(Money amount) override {
    Guard guard(lock);
    require(amount > 0);
    return add(called(), -amount);
  }
};

class Teller : public POA_Bank::Teller {
 public:
  Bank::Account_ptr open(const char* owner) override {
    Guard guard(lock);
    require(*owner != '\0');
    if (!balances.count(owner)) add(owner, 0);
    PortableServer::ObjectId_var id = PortableServer::string_to_ObjectId(owner);
    CORBA::Object_var account = accounts->create_reference_with_id(id, Bank::Account::_PD_repoId);
    return Bank::Account::_narrow(account);
  }

  Money total() override {
    Guard guard(lock);
    return holdings;
  }

  Money transfer(Bank::Account_ptr from, Bank::Account_ptr to, Money amount) override {
    Guard guard(lock);
    require(amount > 0);
    const std::string source = owner_of(from), target = owner_of(to);
    add(source, -amount);
    add(target, amount);
    return balances[source];
  }

  CORBA::Boolean is_alive() override { return true; }

  FT::State* get_state() override {
    Guard guard(lock);
    changed.clear();
    return encode(balances);
  }

  void set_state(const FT::State& state) override {
    Guard guard(lock);
    if (!load({}, state)) throw FT::InvalidState();
  }

  FT::State* get_update() override {
    Guard guard(lock);
    FT::State* update = encode(changed);
    changed.clear();
    return update;
  }

  void set_update(const FT::State& update) override {
    Guard guard(lock);
    if (!load(balances, update)) throw FT::InvalidUpdate();
  }
};

template <class Interface>
typename Interface::_ptr_type initial(CORBA::ORB_ptr orb, const char* name) {
  CORBA::Object_var object = orb->resolve_initial_references(name);
  return Interface::_narrow(object);
}

}  // namespace

int main(int argc, char** argv) try {
  using namespace PortableServer;
  CORBA::ORB_var orb = CORBA::ORB_init(argc, argv);
  current = initial<Current>(orb, "POACurrent");

  POA_var root = initial<POA>(orb, "RootPOA");
  POAManager_var manager = root->the_POAManager();
  CORBA::PolicyList policies;
  policies.length(5);
  policies[0] = root->create_lifespan_policy(PERSISTENT);
  policies[1] = root->create_id_assignment_policy(USER_ID);
  policies[2] = root->create_id_uniqueness_policy(MULTIPLE_ID);
  policies[3] = root->create_servant_retention_policy(NON_RETAIN);
  policies[4] = root->create_request_processing_policy(USE_DEFAULT_SERVANT);
  accounts = root->create_POA("accounts", manager, policies);
  accounts->set_servant(new Account);
  manager->activate();

  // In this POA an object's key is its bare id, which a corbaloc can name.
  POA_var named = initial<POA>(orb, "omniINSPOA");
  ObjectId_var id = string_to_ObjectId("Bank");
  named->activate_object_with_id(id, new Teller);
  manager = named->the_POAManager();
  manager->activate();

  orb->run();
} catch (const CORBA::Exception& error) {
  std::cerr << "bank: " << error._name() << '\n';
  return 1;
}

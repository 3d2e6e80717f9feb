# Run in a scratch copy of this folder: make BANK=<path to examples/corba-bank>
CXXFLAGS ?= -O0
LDLIBS = -lomniDynamic4 -lomniORB4 -lomnithread -pthread

all: probe_server client

probe_server: probe_server.o probeSK.o probeDynSK.o
	$(CXX) -o $@ $^ $(LDLIBS)

client: client.o probeSK.o probeDynSK.o bankSK.o
	$(CXX) -o $@ $^ $(LDLIBS)

%.o: %.cc probe.hh bank.hh
	$(CXX) -std=c++17 $(CXXFLAGS) -c $<

probe.hh probeSK.cc probeDynSK.cc &: probe.idl probe_types.idl
	omniidl -bcxx -Wba -Wbinline $<

bank.hh bankSK.cc &: $(BANK)/bank.idl
	omniidl -bcxx $<

.PHONY: all

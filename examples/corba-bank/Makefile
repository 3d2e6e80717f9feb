# Needs omniORB: on Debian, libomniorb4-dev and omniidl.
CXXFLAGS ?= -O2

bank: bank.cc bankSK.cc
	$(CXX) -std=c++17 $(CXXFLAGS) -o $@ $^ -lomniORB4 -lomnithread -pthread

# This also writes bank.hh.
bankSK.cc: bank.idl
	omniidl -bcxx $<

clean:
	rm -f bank bank.hh bankSK.cc

.PHONY: clean

package testenv

import (
	"math/rand/v2"
	"net"
	"strconv"
	"sync"
)

var givenPorts sync.Map

// FreePort returns a loopback port for a server that cannot pick its own. It
// never gives one twice, and stays below the range from which Linux picks, so
// no connection takes the port while its server is down.
func FreePort() string {
	for {
		port := strconv.Itoa(15000 + rand.IntN(17000))
		if _, given := givenPorts.LoadOrStore(port, true); given {
			continue
		}
		if l, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			l.Close()
			return port
		}
	}
}

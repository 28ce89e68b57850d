// Package sonic is the device at the address "sonic": the ACLs of a SONiC switch, through its Redis.
//
// orchagent carries each rule from CONFIG_DB to the chip, and reports the outcome in STATE_DB.
// It removes and creates a rule whose key is written again, and it loses the order of writes. So a
// [Switch] gives each rule a name that was never used, and waits for the verdict on one round of
// independent writes before it makes the next.
package sonic

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

const (
	scheme = "sonic"
	// usualSocket is where the Redis of a switch with one ASIC listens.
	usualSocket = "/var/run/redis/redis.sock"
)

// An Address is written sonic[:SOCKET][,table=NAME][,PORT=INTERFACE]...
type Address struct {
	Socket string
	// Table is the ACL that flow-mods go to.
	Table string
	// Ports has the interface of each OpenFlow port number.
	Ports map[uint32]string
}

// Claims reports whether an address is meant as a SONiC switch's.
func Claims(address string) bool {
	rest, ok := strings.CutPrefix(address, scheme)
	return ok && (rest == "" || rest[0] == ':' || rest[0] == ',')
}

// ParseAddress reads an address. It does not look for the socket.
func ParseAddress(text string) (Address, error) {
	parts := strings.Split(text, ",")
	socket, named := strings.CutPrefix(strings.TrimPrefix(parts[0], scheme), ":")
	if named && socket == "" {
		return Address{}, fmt.Errorf("address %.200q: name a socket after the colon, or write %s alone for the usual one", text, scheme)
	}
	a := Address{Socket: cmp.Or(socket, usualSocket), Ports: map[uint32]string{}}
	for _, option := range parts[1:] {
		if err := a.set(option); err != nil {
			return Address{}, fmt.Errorf("address %.200q: %w", text, err)
		}
	}
	return a, nil
}

func (a *Address) set(option string) error {
	const lastPort = 0xfeff // that OpenFlow 1.0 does not reserve
	key, value, _ := strings.Cut(option, "=")
	port, err := strconv.ParseUint(key, 10, 32)
	switch {
	case value == "" || (key != "table" && err != nil):
		return fmt.Errorf("unknown option %.40q: write table=NAME, or PORT=INTERFACE as in 1=Ethernet0", option)
	case key == "table" && a.Table != "":
		return errors.New("table is given twice")
	case key == "table":
		a.Table = value
	case port < 1 || port > lastPort:
		return fmt.Errorf("port %d is out of range: give 1 to %d", port, lastPort)
	case a.Ports[uint32(port)] != "":
		return fmt.Errorf("port %d is given twice", port)
	case a.portOf(value) != 0:
		return fmt.Errorf("%s is both port %d and port %d", value, a.portOf(value), port)
	default:
		a.Ports[uint32(port)] = value
	}
	return nil
}

// portOf returns the number of an interface, or 0.
func (a *Address) portOf(name string) uint32 {
	for port, other := range a.Ports {
		if other == name {
			return port
		}
	}
	return 0
}

// Package ofconn opens OpenFlow connections, to switches and to controllers.
//
// It reads addresses as Open vSwitch writes them, dials or listens, shakes
// hands and answers echoes. What the messages mean is left to its callers.
package ofconn

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

const (
	defaultPort = "6653"
	loopback    = "127.0.0.1"
)

// An Address says where and how to meet a peer.
type Address struct {
	Listen  bool
	TLS     bool
	Network string // "tcp" or "unix"
	Target  string // HOST:PORT or a path

	// DatapathID, if HasDatapathID, is the only switch that the address stands for.
	DatapathID    uint64
	HasDatapathID bool
}

// ParseAddress reads tcp:HOST[:PORT], ssl:HOST[:PORT] or unix:PATH, which dial,
// or ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH, which listen. The suffix
// ",dpid=HEX" names one switch.
func ParseAddress(s string) (Address, error) {
	a, err := parseAddress(s)
	if err != nil {
		return Address{}, fmt.Errorf("address %q: %w", s, err)
	}
	return a, nil
}

func parseAddress(s string) (a Address, err error) {
	s, id, named := strings.Cut(s, ",dpid=")
	if named {
		a.DatapathID, err = ParseDatapathID(id)
		if err != nil {
			return a, err
		}
		a.HasDatapathID = true
	}
	kind, rest, _ := strings.Cut(s, ":")
	a.Listen, a.TLS, a.Network = strings.HasPrefix(kind, "p"), strings.HasSuffix(kind, "ssl"), "tcp"
	switch kind {
	case "tcp", "ssl":
		a.Target, err = dialTarget(rest)
	case "ptcp", "pssl":
		a.Target, err = listenTarget(rest)
	case "unix", "punix":
		a.Network, a.Target = "unix", rest
		if rest == "" {
			err = errors.New("the socket's path is missing")
		}
	default:
		err = errors.New("write tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH to dial, or ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH to listen")
	}
	return a, err
}

// ParseDatapathID reads hexadecimal digits, perhaps after "0x" or with colons between them.
func ParseDatapathID(s string) (uint64, error) {
	digits := strings.ReplaceAll(strings.TrimPrefix(strings.ToLower(s), "0x"), ":", "")
	id, err := strconv.ParseUint(digits, 16, 64)
	if err != nil {
		return 0, errors.New("dpid must be 1 to 16 hexadecimal digits")
	}
	return id, nil
}

func dialTarget(s string) (string, error) {
	if !strings.Contains(s, ":") || strings.HasSuffix(s, "]") {
		s += ":" + defaultPort
	}
	host, port, err := net.SplitHostPort(s)
	if err != nil || host == "" {
		return "", errors.New("write HOST:PORT, with an IPv6 address in brackets")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", fmt.Errorf("the port %q is not a number from 1 to 65535", port)
	}
	return s, nil
}

func listenTarget(s string) (string, error) {
	port, host, _ := strings.Cut(s, ":")
	if port == "" {
		port = defaultPort
	}
	if host == "" {
		host = loopback
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return "", fmt.Errorf("the port %q is not a number from 0 to 65535; a listener's port comes before its IP address", port)
	}
	ip, err := netip.ParseAddr(strings.Trim(host, "[]"))
	if err != nil {
		return "", fmt.Errorf("%q is not an IP address; write 0.0.0.0 to listen on every interface", host)
	}
	return netip.AddrPortFrom(ip, uint16(n)).String(), nil
}

// dialText writes the address that reaches target by a's kind of transport.
func (a Address) dialText(target string) string {
	if a.TLS {
		return "ssl:" + target
	}
	return a.Network + ":" + target
}

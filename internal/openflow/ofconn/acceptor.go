package ofconn

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"tailor/internal/openflow/ofp"
)

// An Arrival is a switch that has dialled in and said what it is.
type Arrival struct {
	DatapathID  uint64
	Description ofp.Desc
}

// A Refusal says why a peer that dialled in was turned away.
type Refusal struct {
	Host  string // where it dialled from, without the port, which differs each time
	Cause string
}

func (r *Refusal) Error() string { return "turned away " + r.Host + ": " + r.Cause }

func refusal(peer net.Addr, cause error) *Refusal {
	host := hostOf(peer)
	if peer.Network() == "unix" {
		return &Refusal{host, cause.Error()}
	}
	return &Refusal{host, strings.ReplaceAll(cause.Error(), peer.String(), host)}
}

func hostOf(peer net.Addr) string {
	if tcp, ok := peer.(*net.TCPAddr); ok {
		return tcp.AddrPort().Addr().Unmap().String()
	}
	return "(local)"
}

// An Acceptor takes the switches on a port that no address names.
type Acceptor struct {
	base *Endpoint
}

// Accept binds a listening address.
func Accept(address string, config *tls.Config) (*Acceptor, error) {
	base, err := newEndpoint(address, config)
	if err != nil {
		return nil, err
	}
	if !base.address.Listen || base.address.HasDatapathID {
		return nil, fmt.Errorf("address %q: write ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH", address)
	}
	base.accepts = true
	if err := join(base); err != nil {
		return nil, fmt.Errorf("address %q: %w", address, err)
	}
	return &Acceptor{base}, nil
}

// Welcome starts greeting switches. admit is called for each that has no endpoint, from any
// goroutine. It either gives the switch one with [Acceptor.Endpoint], or says why not.
func (a *Acceptor) Welcome(admit func(Arrival) error, guard Guard, onRefusal func(error)) {
	ports.Lock()
	a.base.admit, a.base.guard = admit, guard
	ports.Unlock()
	a.base.Welcome(onRefusal)
}

// Endpoint returns a new endpoint for one switch on the acceptor's port.
func (a *Acceptor) Endpoint(datapathID uint64) (*Endpoint, error) {
	e := a.base.sibling()
	e.address.DatapathID, e.address.HasDatapathID = datapathID, true
	ports.Lock()
	defer ports.Unlock()
	if a.base.port.ctx.Err() != nil {
		return nil, ErrClosed
	}
	e.guard.Identified = a.base.guard.Identified
	return e, a.base.port.add(e)
}

// Addr returns the address that switches dial.
func (a *Acceptor) Addr() string { return a.base.Addr() }

// Close stops taking new switches.
func (a *Acceptor) Close() { a.base.Close() }

// A Guard decides whether a peer may dial in. Either function may be nil, and is called from any goroutine.
type Guard struct {
	// Dialled is asked before any word is exchanged. The address is the zero value for a Unix socket.
	Dialled func(from netip.Addr) error
	// Identified is asked once the peer has shown itself to be a switch.
	Identified func(datapathID uint64) error
}

// Guard sets further conditions: Dialled for all who dial the endpoint's port, and Identified for its own switch.
func (e *Endpoint) Guard(g Guard) {
	ports.Lock()
	defer ports.Unlock()
	e.guard = g
}

// HangUp ends the connection of the switch that has dialled in, if there is one.
func (e *Endpoint) HangUp() {
	ports.Lock()
	defer ports.Unlock()
	if e.current != nil {
		e.current.Close()
	}
}

// CloseIfAbsent closes a listening endpoint whose switch has been away for the given time.
// It reports whether it has.
func (e *Endpoint) CloseIfAbsent(patience time.Duration) bool {
	ports.Lock()
	defer ports.Unlock()
	if e.occupied() || e.lastSeen.IsZero() {
		e.lastSeen = time.Now()
	}
	if time.Since(e.lastSeen) < patience {
		return false
	}
	e.port.remove(e)
	return true
}

// Occupied reports whether a switch that has dialled in is connected.
func (e *Endpoint) Occupied() bool {
	ports.Lock()
	defer ports.Unlock()
	return e.occupied()
}

// occupied needs the ports' lock.
func (e *Endpoint) occupied() bool { return e.current != nil && !e.current.isClosed() }

package ofconn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"tailor/internal/openflow/ofp"
)

// ErrClosed means that the endpoint no longer listens.
var ErrClosed = errors.New("the listener is closed")

// An Endpoint yields connections to the peer at one address, by dialling or by
// listening. Use either Switch or Connect on it, not both.
type Endpoint struct {
	address Address
	tls     *tls.Config
	port    *port // nil if the address dials

	// On a port, arrived holds the switch that Switch has yet to collect and
	// current is the last to arrive. The port's lock guards current.
	arrived   chan *Conn
	current   *Conn
	refused   chan error // why the port last turned a peer away
	onRefusal func(error)
	guard     Guard
	lastSeen  time.Time // when a switch was last known to be connected

	// An acceptor's endpoint gets no switch itself, but has endpoints made for them.
	accepts bool
	admit   func(Arrival) error
}

// Open checks an address and, if it listens, binds it. An ssl: or pssl:
// address needs config; the others ignore it.
func Open(address string, config *tls.Config) (*Endpoint, error) {
	e, err := newEndpoint(address, config)
	if err != nil || !e.address.Listen {
		return e, err
	}
	if err := join(e); err != nil {
		return nil, fmt.Errorf("address %q: %w", address, err)
	}
	return e, nil
}

func newEndpoint(address string, config *tls.Config) (*Endpoint, error) {
	a, err := ParseAddress(address)
	switch {
	case err != nil:
		return nil, err
	case !a.TLS:
		config = nil
	case config == nil:
		return nil, fmt.Errorf("address %q needs a certificate, its key and the peer's authority", address)
	}
	return (&Endpoint{address: a, tls: config}).sibling(), nil
}

// sibling returns a fresh endpoint with e's address.
func (e *Endpoint) sibling() *Endpoint {
	return &Endpoint{address: e.address, tls: e.tls, arrived: make(chan *Conn, 1), refused: make(chan error, 1)}
}

// Listens reports whether the peer has to dial.
func (e *Endpoint) Listens() bool { return e.address.Listen }

// Addr returns the address to dial, with the port that a listener really has.
func (e *Endpoint) Addr() string {
	if e.port != nil {
		return e.address.dialText(e.port.listener.Addr().String())
	}
	return e.address.dialText(e.address.Target)
}

// Close stops listening. Connections already returned stay open.
func (e *Endpoint) Close() {
	if e.port != nil {
		e.port.leave(e)
	}
}

// Connect dials once or waits for the next peer, and leaves the handshake to the caller.
func (e *Endpoint) Connect(ctx context.Context) (net.Conn, error) {
	if e.port != nil {
		select {
		case raw := <-e.port.accepted:
			return raw, nil
		case <-e.port.ctx.Done():
			return nil, ErrClosed
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	dialer := net.Dialer{Timeout: handshakeTimeout}
	if e.tls != nil {
		return (&tls.Dialer{NetDialer: &dialer, Config: e.tls}).DialContext(ctx, e.address.Network, e.address.Target)
	}
	return dialer.DialContext(ctx, e.address.Network, e.address.Target)
}

// Switch makes one attempt to meet the switch. Without versions it prefers
// OpenFlow 1.3, then 1.0, and when it dials also takes 1.4 or 1.5. On a
// listener, a peer that was turned away counts as a failed attempt.
func (e *Endpoint) Switch(ctx context.Context, versions ...ofp.Version) (*Conn, error) {
	if e.port != nil {
		return e.awaitSwitch(ctx, versions)
	}
	raw, err := e.Connect(ctx)
	if err != nil {
		return nil, err
	}
	c, err := HandshakeSwitch(ctx, raw, versions...)
	if errors.Is(err, ErrVersion) && len(versions) == 0 {
		return e.Switch(ctx, ofp.V14, ofp.V15)
	}
	if errors.Is(err, errMisread) && len(versions) == 0 {
		return e.Switch(ctx, ofp.V10)
	}
	if err != nil {
		return nil, err
	}
	if a := e.address; a.HasDatapathID && a.DatapathID != c.DatapathID() {
		c.Close()
		return nil, fmt.Errorf("the switch at %s has datapath id %#x, not %#x", e.Addr(), c.DatapathID(), a.DatapathID)
	}
	return c, nil
}

// Welcome starts greeting the switches that dial in, and keeps their connections
// until [Endpoint.Switch] is called. A switch that got no hello would wait ever
// longer between its attempts. One endpoint of each port is told of the peers
// that are turned away.
func (e *Endpoint) Welcome(onRefusal func(error)) {
	if e.port == nil {
		return
	}
	ports.Lock()
	e.onRefusal = onRefusal
	ports.Unlock()
	e.port.sortSwitches(nil)
}

func (e *Endpoint) awaitSwitch(ctx context.Context, versions []ofp.Version) (*Conn, error) {
	e.port.sortSwitches(versions)
	select {
	case c := <-e.arrived:
		c.resume()
		if c.isClosed() {
			return e.awaitSwitch(ctx, versions) // it left while it waited
		}
		return c, nil
	case err := <-e.refused:
		return nil, err
	case <-e.port.ctx.Done():
		return nil, ErrClosed
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

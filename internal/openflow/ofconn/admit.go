package ofconn

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"tailor/internal/openflow/ofp"
)

// This file is the way of a peer from the listener to its endpoint.

const (
	// maxHandshakes bounds the peers on one port that have yet to say who they are.
	maxHandshakes = 256

	// A switch's connection may look alive for minutes after it has given up on it. When its
	// datapath id dials again, the old connection has this long to answer an echo.
	sameHostPatience  = 2 * time.Second
	otherHostPatience = 10 * time.Second
)

// sortSwitches starts shaking hands with all who connect. Each handshake has
// its own goroutine, so that a silent peer holds up no other.
func (p *port) sortSwitches(versions []ofp.Version) {
	ports.Lock()
	p.versions = versions
	ports.Unlock()
	p.sorting.Do(func() { go p.sort() })
}

func (p *port) sort() {
	busy := make(chan struct{}, maxHandshakes)
	for {
		select {
		case raw := <-p.accepted:
			busy <- struct{}{}
			go func() {
				defer func() { <-busy }()
				if err := p.admit(raw); err != nil {
					_ = raw.Close() // nothing more is owed to this peer
					p.report(refusal(raw.RemoteAddr(), err))
				}
			}()
		case <-p.ctx.Done():
			return
		}
	}
}

func (p *port) admit(raw net.Conn) error {
	guards, versions := p.conditions()
	var from netip.Addr
	if tcp, ok := raw.RemoteAddr().(*net.TCPAddr); ok {
		from = tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	for _, guard := range guards {
		if err := guard(from); err != nil {
			return err
		}
	}
	c, err := HandshakeSwitch(p.ctx, raw, versions...)
	if err != nil {
		return err
	}
	err = p.place(c)
	if err != nil {
		c.Close()
		return fmt.Errorf("switch %#x: %w", c.DatapathID(), err)
	}
	return nil
}

func (p *port) conditions() (guards []func(netip.Addr) error, versions []ofp.Version) {
	ports.Lock()
	defer ports.Unlock()
	for _, e := range p.endpoints {
		if e.guard.Dialled != nil {
			guards = append(guards, e.guard.Dialled)
		}
	}
	return guards, p.versions
}

// place hands a switch to its endpoint, which an acceptor may have to make first.
func (p *port) place(c *Conn) error {
	if c.features.AuxiliaryID != 0 {
		return errors.New("auxiliary connections are not used")
	}
	e, rival, admit := p.lookUp(c.DatapathID())
	if e == nil && admit == nil {
		return fmt.Errorf("no address here has ,dpid=%#x: add one, or use --accept", c.DatapathID())
	}
	if guard := p.guardOf(e); guard != nil {
		if err := guard(c.DatapathID()); err != nil {
			return err
		}
	}
	arrival := Arrival{DatapathID: c.DatapathID()}
	if e == nil {
		err := c.within(p.ctx, func() error { return c.askDescription(&arrival.Description) })
		if err != nil {
			return err
		}
	}
	c.resume = c.park()
	if e == nil {
		if err := admit(arrival); err != nil {
			return err
		}
	}
	if rival != nil {
		patience := otherHostPatience
		if hostOf(rival.raw.RemoteAddr()) == hostOf(c.raw.RemoteAddr()) {
			patience = sameHostPatience
		}
		if !rival.Responds(p.ctx, patience) {
			rival.Close()
		}
	}
	return p.deliver(c)
}

// guardOf returns what e asks of an identified switch, or if e is nil, what the acceptor does.
func (p *port) guardOf(e *Endpoint) func(uint64) error {
	ports.Lock()
	defer ports.Unlock()
	for _, other := range p.endpoints {
		if other == e || (e == nil && other.accepts) {
			return other.guard.Identified
		}
	}
	return nil
}

// lookUp returns a switch's endpoint and the connection that it has, or else the way to get an endpoint.
func (p *port) lookUp(id uint64) (e *Endpoint, rival *Conn, admit func(Arrival) error) {
	ports.Lock()
	defer ports.Unlock()
	e = p.endpointOf(id)
	if e != nil && e.occupied() {
		rival = e.current
	}
	for _, other := range p.endpoints {
		if other.accepts {
			admit = other.admit
		}
	}
	return e, rival, admit
}

func (p *port) endpointOf(id uint64) (unnamed *Endpoint) {
	for _, e := range p.endpoints {
		if e.address.HasDatapathID && e.address.DatapathID == id {
			return e
		}
		takesAny := !e.address.HasDatapathID && !e.accepts
		if takesAny && (!e.occupied() || e.current.DatapathID() == id) {
			unnamed = e
		}
	}
	return unnamed
}

func (p *port) deliver(c *Conn) error {
	ports.Lock()
	defer ports.Unlock()
	e := p.endpointOf(c.DatapathID())
	if e == nil {
		return errors.New("its place was given up while it dialled")
	}
	if e.occupied() {
		return fmt.Errorf("a live switch at %s has the same datapath id", hostOf(e.current.raw.RemoteAddr()))
	}
	e.dropArrived()
	e.current, e.lastSeen = c, time.Now()
	e.arrived <- c
	return nil
}

// report tells one endpoint's owner of a refusal, and each that still waits for its switch,
// which this may have been. Where any switch may dial, there is no reason to think so.
func (p *port) report(r *Refusal) {
	ports.Lock()
	var onRefusal func(error)
	acceptsAny := slices.ContainsFunc(p.endpoints, func(e *Endpoint) bool { return e.accepts })
	for _, e := range p.endpoints {
		if onRefusal == nil {
			onRefusal = e.onRefusal
		}
		if e.occupied() || acceptsAny {
			continue
		}
		select {
		case e.refused <- r:
		default:
		}
	}
	ports.Unlock()
	if onRefusal != nil && p.ctx.Err() == nil {
		onRefusal(r)
	}
}

package ofconn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"tailor/internal/openflow/ofp"
)

// maxHandshakes bounds the peers on one port that have yet to say who they are.
const maxHandshakes = 256

// A port is a listener, shared by the endpoints that name it. It hands each
// switch to the endpoint with its datapath id, or else to the one without any.
type port struct {
	listener net.Listener
	accepted chan net.Conn
	ctx      context.Context // ends when the last endpoint leaves
	cancel   context.CancelFunc
	sorting  sync.Once

	// Guarded by ports.
	endpoints []*Endpoint
	versions  []ofp.Version
}

// ports is global because what it mirrors is: a process binds an address once.
var ports struct {
	sync.Mutex
	open []*port
}

// join puts e on the port at its address, which it binds if need be.
func join(e *Endpoint) error {
	ports.Lock()
	defer ports.Unlock()
	i := slices.IndexFunc(ports.open, func(p *port) bool { return p.listener.Addr().String() == e.address.Target })
	if i < 0 {
		return bind(e)
	}
	p := ports.open[i]
	for _, other := range p.endpoints {
		if other.address == e.address {
			return errors.New("already in use; give each switch on a port its own ,dpid=HEX")
		}
		if other.address.TLS != e.address.TLS {
			return errors.New("one port cannot be both ptcp and pssl")
		}
	}
	e.port, p.endpoints = p, append(p.endpoints, e)
	return nil
}

func bind(e *Endpoint) error {
	network := e.address.Network
	if strings.HasPrefix(e.address.Target, "0.0.0.0:") && network == "tcp" {
		network = "tcp4" // or Go would take every IPv6 address too
	}
	if network == "unix" {
		removeStale(e.address.Target)
	}
	listener, err := net.Listen(network, e.address.Target)
	if err != nil {
		return err
	}
	if e.tls != nil {
		listener = tls.NewListener(listener, e.tls)
	}
	p := &port{listener: listener, accepted: make(chan net.Conn), endpoints: []*Endpoint{e}}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	e.port, ports.open = p, append(ports.open, p)
	go p.accept()
	return nil
}

// removeStale removes a socket that a killed process has left behind, as Open vSwitch does.
func removeStale(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != os.ModeSocket {
		return
	}
	conn, err := net.DialTimeout("unix", path, handshakeTimeout)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if this fails, so does the listen
	}
}

func (p *port) leave(e *Endpoint) {
	ports.Lock()
	defer ports.Unlock()
	e.dropArrived()
	if p.endpoints = slices.DeleteFunc(p.endpoints, func(o *Endpoint) bool { return o == e }); len(p.endpoints) == 0 {
		ports.open = slices.DeleteFunc(ports.open, func(o *port) bool { return o == p })
		p.cancel()
		_ = p.listener.Close() // fails only if closed already
	}
}

func (p *port) accept() {
	for p.ctx.Err() == nil {
		raw, err := p.listener.Accept()
		if err != nil { // closed, or out of file descriptors for now
			select {
			case <-time.After(100 * time.Millisecond):
			case <-p.ctx.Done():
			}
			continue
		}
		select {
		case p.accepted <- raw:
		case <-p.ctx.Done():
			_ = raw.Close()
		}
	}
}

// sortSwitches starts shaking hands with all who connect. Each handshake has
// its own goroutine, so that a silent peer holds up no other.
func (p *port) sortSwitches(versions []ofp.Version) {
	ports.Lock()
	p.versions = versions
	ports.Unlock()
	p.sorting.Do(func() {
		go func() {
			busy := make(chan struct{}, maxHandshakes)
			for {
				select {
				case raw := <-p.accepted:
					busy <- struct{}{}
					go func() { p.admit(raw); <-busy }()
				case <-p.ctx.Done():
					return
				}
			}
		}()
	})
}

func (p *port) admit(raw net.Conn) {
	ports.Lock()
	versions := p.versions
	ports.Unlock()
	c, err := HandshakeSwitch(p.ctx, raw, versions...)

	ports.Lock()
	defer ports.Unlock()
	if err == nil {
		if err = p.deliver(c); err == nil {
			return
		}
		c.Close()
	}
	for _, e := range p.endpoints {
		if e.onRefusal != nil {
			e.onRefusal(err)
			break
		}
	}
	for _, e := range p.endpoints {
		if e.current == nil || e.current.isClosed() {
			select {
			case e.refused <- err:
			default:
			}
		}
	}
}

func (p *port) deliver(c *Conn) error {
	id := c.DatapathID()
	i := slices.IndexFunc(p.endpoints, func(e *Endpoint) bool { return e.address.HasDatapathID && e.address.DatapathID == id })
	if i < 0 {
		i = slices.IndexFunc(p.endpoints, func(e *Endpoint) bool {
			return !e.address.HasDatapathID && (e.current == nil || e.current.isClosed() || e.current.DatapathID() == id)
		})
	}
	if i < 0 {
		return fmt.Errorf("turned away the switch at %s: no address here has ,dpid=%#x", c.Peer(), id)
	}
	if c.features.AuxiliaryID != 0 {
		return fmt.Errorf("turned away an auxiliary connection of switch %#x", id)
	}
	// A switch that dials again has given up its old connection, which may
	// look alive from here for minutes more.
	e := p.endpoints[i]
	e.dropArrived()
	if e.current != nil {
		e.current.Close()
	}
	e.current, c.resume = c, c.park()
	e.arrived <- c
	return nil
}

func (e *Endpoint) dropArrived() {
	select {
	case c := <-e.arrived:
		c.Close()
	default:
	}
}

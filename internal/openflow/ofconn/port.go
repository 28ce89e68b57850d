package ofconn

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"tailor/internal/openflow/ofp"
)

// A port is a listener, shared by the endpoints that name it. It hands each
// switch to the endpoint with its datapath id, or else to the one without any, or to its acceptor.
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
	return ports.open[i].add(e)
}

// add and remove need the ports' lock.
func (p *port) add(e *Endpoint) error {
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
	p.remove(e)
}

func (p *port) remove(e *Endpoint) {
	e.dropArrived()
	p.endpoints = slices.DeleteFunc(p.endpoints, func(o *Endpoint) bool { return o == e })
	if len(p.endpoints) == 0 {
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

func (e *Endpoint) dropArrived() {
	select {
	case c := <-e.arrived:
		c.Close()
	default:
	}
}

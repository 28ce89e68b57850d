package ofconn

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"tailor/internal/openflow/ofp"
	"tailor/internal/wait"
)

// handshakeTimeout bounds a dial, and each of the exchanges that follow it.
const handshakeTimeout = 10 * time.Second

// ErrVersion means that the two ends speak no common version.
var ErrVersion = errors.New("cannot agree on an OpenFlow version")

// errMisread means that the switch has drawn another version from the hellos.
// One that predates version bitmaps takes the lower of the two highest versions.
var errMisread = errors.New("the switch has settled on another version")

// A Conn is an OpenFlow connection whose version is agreed. One goroutine may
// read it while any number write.
type Conn struct {
	raw      net.Conn
	in       *ofp.Reader
	version  ofp.Version
	hello    ofp.Message
	features ofp.Features

	resume func()        // ends the wait of a connection that has arrived at a port
	heard  atomic.Uint64 // messages so far
	echoes chan ofp.Message
	closed chan struct{}
	once   sync.Once
}

// Handshake exchanges hellos on raw and agrees on the highest common version.
// It serves either end of a connection. On an error raw is closed.
func Handshake(ctx context.Context, raw net.Conn, versions ...ofp.Version) (*Conn, error) {
	c := &Conn{raw: raw, in: ofp.NewReader(raw), echoes: make(chan ofp.Message, 16), closed: make(chan struct{})}
	if err := c.within(ctx, func() error { return c.greet(versions) }); err != nil {
		return nil, err
	}
	go c.answerEchoes()
	return c, nil
}

// HandshakeSwitch is [Handshake] with a switch, and also asks for its
// features. Without versions it offers OpenFlow 1.3 and 1.0.
func HandshakeSwitch(ctx context.Context, raw net.Conn, versions ...ofp.Version) (*Conn, error) {
	if len(versions) == 0 {
		versions = []ofp.Version{ofp.V10, ofp.V13}
	}
	c, err := Handshake(ctx, raw, versions...)
	if err != nil {
		return nil, err
	}
	if err := c.within(ctx, c.askFeatures); err != nil {
		return nil, err
	}
	return c, nil
}

// within runs one step of the handshake, and closes c if it fails or is late.
func (c *Conn) within(ctx context.Context, step func() error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, handshakeTimeout, fmt.Errorf("no answer in %v", handshakeTimeout))
	defer cancel()
	stop := context.AfterFunc(ctx, c.Close)
	err := step()
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		c.Close()
		return fmt.Errorf("OpenFlow handshake with %s: %w", c.Peer(), err)
	}
	return nil
}

func (c *Conn) greet(versions []ofp.Version) error {
	// Both ends speak first, which would stall a transport without buffers.
	sent := make(chan error, 1)
	go func() { sent <- c.Write(ofp.Hello(versions...)) }()
	hello, err := c.in.Next()
	if err != nil {
		return err
	}
	if hello.Type() != ofp.TypeHello {
		return errors.New("the peer did not begin with a hello; check the port, and whether it expects TLS")
	}
	if err := <-sent; err != nil {
		return err
	}
	c.hello = slices.Clone(hello)
	if c.version, err = ofp.Negotiate(hello, versions...); err != nil {
		refusal := ofp.Error{Code: ofp.HelloIncompatible, Data: []byte(err.Error())}
		_ = c.Write(refusal.Encode(min(hello.Version(), slices.Max(versions)), hello.XID())) // a courtesy
		return fmt.Errorf("%w: %w", ErrVersion, err)
	}
	return nil
}

func (c *Conn) askFeatures() error {
	if err := c.Write(ofp.New(c.version, ofp.TypeFeaturesRequest, 0, nil)); err != nil {
		return err
	}
	for {
		m, err := c.Read()
		if err != nil {
			return err
		}
		if v := m.Version(); v > c.version && v < ofp.V13 {
			return fmt.Errorf("%w: %v, not %v; restrict it to OpenFlow 1.0", errMisread, v, c.version)
		}
		switch m.Type() {
		case ofp.TypeFeaturesReply:
			c.features, err = ofp.ParseFeatures(m)
			return err
		case ofp.TypeFeaturesRequest:
			return errors.New("the peer is a controller, not a switch")
		case ofp.TypeError:
			refusal, err := ofp.ParseError(m)
			if err != nil {
				return err
			}
			return fmt.Errorf("the switch refused %v: %w", c.version, refusal)
		}
	}
}

// askDescription leaves d empty if the switch refuses to give one.
func (c *Conn) askDescription(d *ofp.Desc) error {
	if err := c.Write(ofp.MultipartRequest(c.version, 0, ofp.MultipartDesc, nil)); err != nil {
		return err
	}
	for {
		m, err := c.Read()
		if err != nil {
			return err
		}
		if m.Type() == ofp.TypeMultipartReply || m.Type() == ofp.TypeError {
			*d, _ = ofp.ParseDesc(m)
			return nil
		}
	}
}

// probeXID marks the echoes of Responds, whose replies Read keeps to itself.
const probeXID = 0x7a11_ec40

// Responds sends an echo request, and reports whether the peer says anything within the
// given time. Someone else must be reading.
func (c *Conn) Responds(ctx context.Context, patience time.Duration) bool {
	before := c.Heard()
	select {
	case c.echoes <- ofp.New(c.version, ofp.TypeEchoRequest, probeXID, nil):
	default:
	}
	for deadline := time.Now().Add(patience); c.Heard() == before; {
		if c.isClosed() || time.Now().After(deadline) || !wait.Beat(ctx, 100*time.Millisecond) {
			return false
		}
	}
	return true
}

// Heard returns how many messages have come, echoes among them.
func (c *Conn) Heard() uint64 { return c.heard.Load() }

// Version returns the agreed version.
func (c *Conn) Version() ofp.Version { return c.version }

// Offers reports whether the peer's hello offered v.
func (c *Conn) Offers(v ofp.Version) bool {
	_, err := ofp.Negotiate(c.hello, v)
	return err == nil
}

// DatapathID returns the id of the switch that [HandshakeSwitch] met.
func (c *Conn) DatapathID() uint64 { return c.features.DatapathID }

// Features returns what that switch said of its abilities.
func (c *Conn) Features() ofp.Features { return c.features }

// Peer names the other end, for messages.
func (c *Conn) Peer() string { return c.raw.RemoteAddr().String() }

// Read returns the next message, which is the caller's to keep. It answers
// echo requests itself, so a connection stays alive only while it is read.
// An error closes the connection.
func (c *Conn) Read() (ofp.Message, error) {
	for {
		m, err := c.in.Next()
		if err != nil {
			if resumed := errors.Is(err, os.ErrDeadlineExceeded); !resumed {
				c.Close()
			}
			return nil, err
		}
		c.heard.Add(1)
		if m.Type() == ofp.TypeEchoReply && m.XID() == probeXID {
			continue
		}
		// A request of another version is for the caller to refuse.
		if m.Type() != ofp.TypeEchoRequest || m.Version() != c.version {
			return slices.Clone(m), nil
		}
		select {
		case c.echoes <- m.Reply(ofp.TypeEchoReply, m.Body()):
		case <-c.closed:
		}
	}
}

// park keeps a connection alive that nobody is ready to use. It answers echoes and
// drops all else, until the function that it returns is called.
func (c *Conn) park() (resume func()) {
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		for {
			if _, err := c.Read(); err != nil {
				return
			}
		}
	}()
	return func() {
		_ = c.raw.SetReadDeadline(time.Now()) // fails only if closed, which ends the read too
		select {
		case <-stopped:
		case <-time.After(handshakeTimeout): // the peer sends echoes, and reads no reply
			c.Close()
			<-stopped
		}
		_ = c.raw.SetReadDeadline(time.Time{})
	}
}

// answerEchoes keeps Read from writing. Were it to wait behind a long Write
// while the peer waits for us to read, neither would go on.
func (c *Conn) answerEchoes() {
	for {
		select {
		case reply := <-c.echoes:
			_ = c.Write(reply) // Read meets the same error
		case <-c.closed:
			return
		}
	}
}

// Write sends whole messages, packed one after another. Concurrent writes do not mix.
func (c *Conn) Write(messages []byte) error {
	_, err := c.raw.Write(messages)
	return err
}

// Close ends the connection, and with it any Read or Write. It may be called again.
func (c *Conn) Close() {
	c.once.Do(func() {
		close(c.closed)
		_ = c.raw.Close() // nothing is buffered here
	})
}

func (c *Conn) isClosed() bool {
	select {
	case <-c.closed:
		return true
	default:
		return false
	}
}

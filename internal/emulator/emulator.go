// Package emulator is an OpenFlow 1.3 switch that really takes the time that its
// profile says: a stock switch under the profile's driver, or a TCAM whose slots
// a scheme chooses.
//
// Like a switch's agent it does one thing at a time, for all its controllers.
// It has no ports, bundles or traffic: packets come only by
// packet-out and leave only by packet-in.
package emulator

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/profiles"
)

// defaultCapacity is the size of each table if neither the Config nor its profile gives one.
const defaultCapacity = 4096

const (
	// backlog is how many messages are read ahead of the one being served.
	backlog = 4096
	// patience is how long a controller may leave its replies unread.
	patience = 10 * time.Second
)

// Config describes a switch.
type Config struct {
	// Config gives the scheme and the profile. Scheme plain makes a stock switch.
	pipeline.Config
	// DatapathID is 1 by default.
	DatapathID uint64
	// Jitter is the standard deviation of each delay, as a share of it. Seed makes it repeatable.
	Jitter float64
	Seed   uint64
}

// An Emulator is a running switch.
type Emulator struct {
	requests chan request
	life     context.Context
	end      context.CancelCauseFunc
	running  sync.WaitGroup
	agent    *agent
}

// A request is a controller's message. Without one, it says that the controller has come or gone.
type request struct {
	from    *controller
	message ofp.Message
	arrived time.Time
}

// A controller is one connection.
type controller struct {
	conn *ofconn.Conn
	raw  net.Conn
	role ofconn.Role
}

// New starts a switch that has no connections yet.
func New(c Config) (*Emulator, error) {
	if c.Jitter < 0 || c.Jitter > 1 {
		return nil, errors.New("jitter is a share of each delay, from 0 to 1")
	}
	c.Scheme, c.DatapathID, c.Profile = c.SchemeName(), cmp.Or(c.DatapathID, 1), cmp.Or(c.Profile, profiles.Default())
	c.Capacity = cmp.Or(c.Capacity, c.Profile.Capacity, defaultCapacity)
	a, err := newAgent(c)
	if err != nil {
		return nil, err
	}
	e := &Emulator{requests: make(chan request, backlog), agent: a}
	e.life, e.end = context.WithCancelCause(context.Background())
	e.running.Go(func() { e.end(a.run(e.life, e.requests)) })
	return e, nil
}

// Listen serves controllers at a listening address, and returns the address to dial.
func (e *Emulator) Listen(address string, config *tls.Config) (string, error) {
	at, err := ofconn.Open(address, config)
	if err != nil {
		return "", err
	}
	if !at.Listens() {
		return "", errors.New("write ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH to listen, not " + address)
	}
	e.agent.hardware.clock.precise.Store(true)
	e.running.Go(func() {
		defer at.Close()
		for raw, err := at.Connect(e.life); err == nil; raw, err = at.Connect(e.life) {
			e.running.Go(func() { e.ServeConn(e.life, raw) })
		}
	})
	return at.Addr(), nil
}

// ServeConn serves one controller until it hangs up, ctx ends or the switch is
// closed. A switch that never listens waits by timers alone, so it can run on
// a simulated clock.
func (e *Emulator) ServeConn(ctx context.Context, raw net.Conn) {
	hangUp := func() { _ = raw.Close() }
	defer context.AfterFunc(ctx, hangUp)()
	defer context.AfterFunc(e.life, hangUp)()
	conn, err := ofconn.Handshake(ctx, raw, ofp.V13)
	if err != nil {
		return
	}
	defer conn.Close()
	c := &controller{conn: conn, raw: raw}
	submit := func(m ofp.Message) {
		select {
		case e.requests <- request{c, m, time.Now()}:
		case <-e.life.Done():
		}
	}
	submit(nil)
	for m, err := conn.Read(); err == nil; m, err = conn.Read() {
		submit(m)
	}
	submit(nil)
}

// Done is closed when the switch has stopped.
func (e *Emulator) Done() <-chan struct{} { return e.life.Done() }

// Close stops the switch. It returns the failure that had stopped it already, if any.
func (e *Emulator) Close() error {
	e.end(nil)
	e.running.Wait()
	if err := context.Cause(e.life); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// send hangs up on a controller that does not read, lest it stall the others.
func (c *controller) send(m ofp.Message) {
	if c.raw.SetWriteDeadline(time.Now().Add(patience)) != nil || c.conn.Write(m) != nil {
		c.conn.Close()
	}
	_ = c.raw.SetWriteDeadline(time.Time{}) // echo replies are written without one
}

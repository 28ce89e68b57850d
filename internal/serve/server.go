// Package serve runs the pipeline between the bus and the switches.
//
// A [Server] holds one lease and owns some switches under it. For each, an
// owner runs one worker after another. A worker rebuilds the wanted table from
// the checkpoint and the log, connects, sends the switch the difference, and then
// applies the queue in order until anything fails. There is no other repair:
// a crash, a takeover and a lost connection all end in a new worker.
//
//	queue ─ inbox ─ worker: decode, frontend ─ committer ─ results, checkpoint
//
// Each of the three is one goroutine, and all keep the queue's order.
package serve

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/wait"
)

const (
	defaultQueueMB = 64
	// admittedQueueMB is the default on others' NATS servers when the number of switches is not known.
	admittedQueueMB = 4
	defaultLease    = 2 * time.Second
)

// A Server is the serving side of tailor.
type Server struct {
	started Config                 // as it was given to Open
	config  Config                 // the same, with its gaps filled
	loaded  atomic.Pointer[Config] // the latest, for what a reload may change
	log     zerolog.Logger
	name    string // of this process, for people

	mu       sync.Mutex
	owners   map[string]*owner
	departed map[string]bus.Status // the admitted switches that have left
	listed   []string              // the switches on the bus, with --accept
	profiles profileCache
	meter    *meter
	changed  chan struct{} // signals a change of owners

	switchTLS   *tls.Config
	acceptor    *ofconn.Acceptor // nil without --accept
	census      census
	refusals    refusals
	controllers controllers
	rosterFault fault

	embedded *bus.Server
	conn     *bus.Conn
	store    *bus.Store
	member   *bus.Member
	http     *monitor
	stopping func() bool // whether Run was told to end
}

// Open checks the configuration, binds every listener and creates the queues.
// From then on the bus accepts mods, and [Server.Run] applies them.
func Open(ctx context.Context, c Config, log zerolog.Logger) (_ *Server, err error) {
	if err := c.checkWhole(); err != nil {
		return nil, err
	}
	host, _ := os.Hostname() // the process id will do
	s := &Server{
		started: c, config: c, log: log, name: fmt.Sprintf("%s:%d", host, os.Getpid()),
		departed: map[string]bus.Status{}, meter: newMeter(), changed: make(chan struct{}, 1),
	}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if err := s.openEndpoints(); err != nil {
		return nil, err
	}
	if c.Metrics != "" {
		if s.http, err = listenMonitor(c.Metrics); err != nil {
			return nil, err
		}
	}
	if err := s.joinBus(ctx); err != nil {
		return nil, err
	}
	if len(c.Controllers) > 0 {
		if err := s.conn.TakeInvitations(s.controllers.invite); err != nil {
			return nil, err
		}
	}
	if s.embedded != nil && !c.private {
		if err := s.embedded.Listen(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// openEndpoints checks the addresses of switches and controllers, and binds those that listen.
func (s *Server) openEndpoints() (err error) {
	c := &s.started
	s.switchTLS, err = c.SwitchTLS.Config()
	if err != nil {
		return err
	}
	if err := s.openControllers(); err != nil {
		return err
	}
	if c.Accept != "" {
		s.acceptor, err = ofconn.Accept(c.Accept, s.switchTLS)
		if err != nil {
			return fmt.Errorf("--accept: %w", err)
		}
	}
	if err := s.configure(c, func(string) error { return nil }); err != nil { // the queues come with the bus
		return err
	}
	return s.meter.registry.Register(gauges{s})
}

var notInKey = regexp.MustCompile(`[^\w-]`)

func (s *Server) joinBus(ctx context.Context) (err error) {
	c := &s.config
	if c.NATS.URL != "" {
		s.conn, err = bus.Dial(c.NATS)
	} else {
		s.embedded, err = bus.Embed(bus.ServerOptions{Listen: c.Listen, Data: c.Data, TokenFile: c.NATS.TokenFile, Auth: c.Auth, Log: s.log, Hold: true})
		if err == nil {
			s.conn, err = s.embedded.Connect()
		}
	}
	if err != nil {
		return err
	}
	if err := s.openStore(ctx); err != nil {
		return err
	}
	if s.embedded != nil {
		s.member, err = s.store.Host(ctx, c.names())
		return err
	}
	s.member = s.store.Member(notInKey.ReplaceAllString(s.name, "-")+"-"+rand.Text()[:8], c.names())
	return nil
}

// openStore creates the queues. Unless their size was given, it makes them as
// small as NATS's storage demands.
func (s *Server) openStore(ctx context.Context) (err error) {
	const least = bus.MinQueue >> 20
	c := &s.config
	given := c.QueueMB != 0
	if !given && c.Accept != "" && s.embedded == nil {
		c.QueueMB = admittedQueueMB
	}
	c.QueueMB, c.Lease = cmp.Or(c.QueueMB, defaultQueueMB), cmp.Or(c.Lease, defaultLease)
	for {
		s.store, err = s.conn.OpenStore(ctx, bus.StoreOptions{Replicas: c.Replicas, Queue: int64(c.QueueMB) << 20, Lease: c.Lease}, c.names())
		if given || c.QueueMB == least || !errors.Is(err, bus.ErrNoRoom) {
			return err
		}
		c.QueueMB = max(c.QueueMB/4, least)
		s.log.Warn().Int("queue_mb", c.QueueMB).Msg("NATS has too little storage for the queues, so they are made smaller")
	}
}

// URL returns the address of the embedded bus, or "" if there is none.
func (s *Server) URL() string {
	if s.embedded == nil {
		return ""
	}
	return s.embedded.URL()
}

// AcceptAddress returns the address that any switch may dial, or "".
func (s *Server) AcceptAddress() string {
	if s.acceptor == nil {
		return ""
	}
	return s.acceptor.Addr()
}

// MetricsURL returns where /metrics and /healthz are served, or "".
func (s *Server) MetricsURL() string {
	if s.http == nil {
		return ""
	}
	return "http://" + s.http.listener.Addr().String()
}

// Run serves until ctx ends. It then drains: each switch finishes the messages
// that were queued by then, saves a checkpoint and is handed over. It fails
// only if the bus is lost for good.
func (s *Server) Run(ctx context.Context) error { return s.conn.While(ctx, s.run) }

func (s *Server) run(ctx context.Context) {
	s.stopping = func() bool { return ctx.Err() != nil }
	s.announce()
	s.welcome(ctx)
	if s.acceptor != nil {
		s.acceptor.Welcome(func(a ofconn.Arrival) error { return s.admit(ctx, a) }, s.guard(ctx), s.refuse)
	}
	// The lease and the monitor must last through the drain.
	lasting, stop := context.WithCancel(context.WithoutCancel(ctx))
	var background sync.WaitGroup
	first := s.renew(lasting)
	background.Go(func() {
		for pause := first; wait.For(lasting, pause); {
			pause = s.renew(lasting)
		}
	})
	if s.http != nil {
		background.Go(func() { s.http.serve(lasting, s) })
	}
	background.Go(func() { s.storeRefusals(lasting) })
	background.Go(func() { s.watchControllers(lasting) })
	s.followRoster(ctx)
	stop()
	background.Wait()

	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if err := s.member.Leave(leaving); err != nil {
		s.log.Warn().Err(err).Msg("the lease is left to run out")
	}
	s.log.Info().Msg("stopped")
}

func (s *Server) announce() {
	e := s.log.Info().Int("switches", len(s.allOwners()))
	if address := s.AcceptAddress(); address != "" {
		e.Str("accept", address)
	}
	if url := s.URL(); url != "" {
		e.Str("nats", url)
	}
	if url := s.MetricsURL(); url != "" {
		e.Str("metrics", url+"/metrics")
	}
	e.Msg("serving")

	if warning := s.store.Warning(); warning != "" {
		s.log.Warn().Msg(warning)
	}
	if s.embedded != nil && s.config.Data == "" {
		s.log.Warn().Msg("no --data: queues and tables last only as long as this process; rules on real switches stay")
	}
}

// Close releases what Open took. It comes after Run has returned.
func (s *Server) Close() {
	if s.acceptor != nil {
		s.acceptor.Close()
	}
	for _, o := range s.allOwners() {
		o.endpoint.Close()
	}
	s.controllers.Close()
	if s.http != nil {
		s.http.listener.Close()
	}
	if s.conn != nil {
		s.conn.Close()
	}
	if s.embedded != nil {
		s.embedded.Close()
	}
}

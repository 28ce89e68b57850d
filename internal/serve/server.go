// Package serve runs the pipeline between the bus and the switches.
//
// A [Server] holds one lease and owns some switches under it. For each, an
// owner runs one worker after another. A worker rebuilds the wanted table from
// the checkpoint and the log, connects, sends the switch the difference, and then
// applies the queue in order until anything fails. There is no other repair:
// a crash, a takeover and a lost connection all end in a new worker.
//
//	queue ─ inbox ─ worker: decode, dispatch ─ committer ─ results, checkpoint
//
// Each of the three is one goroutine, and all keep the queue's order.
package serve

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"regexp"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/wait"
)

const (
	defaultQueueMB = 64
	defaultLease   = 2 * time.Second
)

// A Server is the serving side of tailor.
type Server struct {
	config Config
	log    zerolog.Logger
	name   string // of this process, for people
	meter  *meter
	owners []*owner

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
	if len(c.Switches) == 0 {
		return nil, errors.New("there is no switch to serve: add --switch NAME=tcam, --switch NAME=ADDRESS or --config FILE")
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	host, _ := os.Hostname() // the process id will do
	s := &Server{config: c, log: log, name: fmt.Sprintf("%s:%d", host, os.Getpid()), meter: newMeter()}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if err := s.addOwners(); err != nil {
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
	if s.embedded != nil {
		if err := s.embedded.Listen(); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Server) addOwners() error {
	tls, err := s.config.SwitchTLS.Config()
	if err != nil {
		return err
	}
	profiles := profileCache{}
	for _, name := range s.config.names() {
		o, err := newOwner(s, name, profiles, tls)
		if err != nil {
			return fmt.Errorf("switch %s: %w", name, err)
		}
		s.owners = append(s.owners, o)
	}
	return s.meter.registry.Register(gauges(s.owners))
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
	e := s.log.Info().Int("switches", len(s.owners))
	if url := s.URL(); url != "" {
		e.Str("nats", url)
	}
	if url := s.MetricsURL(); url != "" {
		e.Str("metrics", url+"/metrics")
	}
	e.Msg("serving")
	for _, o := range s.owners {
		if address := o.endpoint.Welcome(o.warn); address != "" {
			o.log.Info().Str("address", address).Msg("listening for the switch")
		}
	}
	if s.embedded != nil && s.config.Data == "" {
		s.log.Warn().Msg("no --data: queues and tables last only as long as this process; rules on real switches stay")
	}
}

// Close releases what Open took. It comes after Run has returned.
func (s *Server) Close() {
	for _, o := range s.owners {
		o.endpoint.Close()
	}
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

package sonictest

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"tailor/internal/testing/testenv"
)

const keyspace = "__keyspace@4__:"

// A Server is a private redis-server with an [Orchagent] behind it. It ends with its test.
type Server struct {
	Socket                  string
	Config, State, Counters *redis.Client

	tb     testing.TB
	synced chan struct{}

	mu      sync.Mutex
	agent   *Orchagent
	stopped bool
	writes  []string
}

// Start starts a switch with empty tables of the given types.
func Start(tb testing.TB, types map[string]string) *Server {
	tb.Helper()
	s := &Server{Socket: startRedis(tb), tb: tb, agent: NewOrchagent(types), synced: make(chan struct{}, 1)}
	s.Config, s.State, s.Counters = s.client(4), s.client(6), s.client(2)
	for name, kind := range types {
		s.check(s.Config.HSet(tb.Context(), "ACL_TABLE|"+name, "type", kind, "stage", "ingress", "ports@", "Ethernet0").Err())
	}
	events := s.Config.PSubscribe(tb.Context(), keyspace+"ACL_RULE|*", "sync")
	_, err := events.Receive(tb.Context())
	s.check(err)
	var running sync.WaitGroup
	running.Go(func() { s.serve(events.Channel(redis.WithChannelSize(1 << 16))) })
	tb.Cleanup(func() {
		_ = events.Close()
		running.Wait()
	})
	return s
}

func startRedis(tb testing.TB) (socket string) {
	program := testenv.Program(tb, "redis-server")
	dir, err := os.MkdirTemp("", "redis") // TempDir can be too long for a socket
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })
	socket = filepath.Join(dir, "redis.sock")
	server := exec.Command(program, "--port", "0", "--unixsocket", socket, "--dir", dir, "--save", "", "--notify-keyspace-events", "AK")
	testenv.StartDaemon(tb, server)
	testenv.Eventually(tb, "Redis listens", func() bool {
		conn, err := net.Dial("unix", socket)
		return err == nil && conn.Close() == nil
	})
	return socket
}

func (s *Server) client(db int) *redis.Client {
	c := redis.NewClient(&redis.Options{Network: "unix", Addr: s.Socket, DB: db, Protocol: 2, ReadTimeout: -1})
	s.tb.Cleanup(func() { _ = c.Close() })
	return c
}

func (s *Server) check(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Error(err)
	}
}

// Address returns the switch's, for tailor.
func (s *Server) Address() string { return "sonic:" + s.Socket }

// serve makes a batch of the events that have come together.
func (s *Server) serve(events <-chan *redis.Message) {
	ctx := context.Background()
	for event := range events {
		s.mu.Lock()
		s.check(s.Config.Ping(ctx).Err()) // the rest of a transaction's events arrive meanwhile
		syncs := s.notice(ctx, event)
		for len(events) > 0 {
			syncs = s.notice(ctx, <-events) || syncs
		}
		for !s.stopped && s.step(ctx) {
		}
		s.mu.Unlock()
		if syncs {
			s.synced <- struct{}{}
		}
	}
}

func (s *Server) notice(ctx context.Context, event *redis.Message) (isSync bool) {
	key, isRule := strings.CutPrefix(event.Channel, keyspace+"ACL_RULE|")
	if !isRule {
		return true
	}
	s.writes = append(s.writes, event.Payload+" "+key)
	if event.Payload == "del" {
		s.agent.Notice(key, nil)
	} else if hash := s.Config.HGetAll(ctx, "ACL_RULE|"+key).Val(); len(hash) > 0 {
		s.agent.Notice(key, hash)
	}
	return false
}

func (s *Server) step(ctx context.Context) bool {
	key := s.agent.Step()
	if status := s.agent.Statuses[key]; status != "" {
		s.check(s.State.HSet(ctx, "ACL_RULE_TABLE|"+key, "status", status).Err())
	} else if key != "" {
		s.check(s.State.Del(ctx, "ACL_RULE_TABLE|"+key).Err())
	}
	return key != ""
}

// With waits until orchagent has seen all writes so far, and then keeps it still for a look or a change.
func (s *Server) With(use func(*Orchagent)) {
	s.check(s.Config.Publish(context.Background(), "sync", "").Err())
	<-s.synced
	s.mu.Lock()
	defer s.mu.Unlock()
	use(s.agent)
}

// SetStopped stops orchagent, or lets it go on.
func (s *Server) SetStopped(stopped bool) {
	s.With(func(*Orchagent) { s.stopped = stopped })
	s.With(func(*Orchagent) {})
}

// Writes returns what was done to rules in CONFIG_DB since the last call, as "hset KEY" or "del KEY".
func (s *Server) Writes() (writes []string) {
	s.With(func(*Orchagent) { writes, s.writes = s.writes, nil })
	return writes
}

// Load writes rules by TABLE|NAME, as another tool would, and forgets all writes so far.
func (s *Server) Load(rules map[string]Hash) {
	pipe := s.Config.Pipeline()
	for key, hash := range rules {
		pipe.HSet(s.tb.Context(), "ACL_RULE|"+key, hash)
	}
	_, err := pipe.Exec(s.tb.Context())
	s.check(err)
	s.Writes()
}

// Rules returns those in CONFIG_DB, by TABLE|NAME.
func (s *Server) Rules() map[string]Hash {
	rules := map[string]Hash{}
	for _, key := range s.Config.Keys(s.tb.Context(), "ACL_RULE|*").Val() {
		rules[strings.TrimPrefix(key, "ACL_RULE|")] = s.Config.HGetAll(s.tb.Context(), key).Val()
	}
	return rules
}

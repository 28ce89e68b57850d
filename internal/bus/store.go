package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// MinQueue is the smallest queue that always has room for the largest message
// beside those that await a checkpoint.
const MinQueue = 2 << 20

// smallFiles is a limit of messages that no stream reaches. Any such limit
// halves the size of a stream's files, of which NATS holds the newest in memory.
const smallFiles = math.MaxInt32

// JetStream's codes for a cluster that is electing, too small, or none.
const codeNoLeader, codeNoPeers, codeNotClustered = 10008, 10005, 10074

// ErrNoRoom means that NATS cannot reserve the storage for the queues.
var ErrNoRoom = errors.New("NATS has too little storage")

var errNoJetStream = errors.New("the NATS server has no JetStream: start it with -js, or enable it for this account")

func lacksJetStream(err error) bool {
	return errors.Is(err, nats.ErrNoResponders) || errors.Is(err, jetstream.ErrJetStreamNotEnabled) || errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount)
}

// diagnose adds the likely cause to the failure of a first request to JetStream.
func diagnose(err error) error {
	switch {
	case lacksJetStream(err):
		return errNoJetStream
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("JetStream does not answer, as when NATS has no quorum or its disk is full: %w", err)
	}
	return err
}

// StoreOptions size what tailor keeps in JetStream.
type StoreOptions struct {
	Replicas int           // 0 means 1, or on a cluster 3, or 2 while it lacks a third server
	Queue    int64         // bytes of messages that each switch may have waiting
	Lease    time.Duration // how long a silent process keeps its switches
}

// Store is the serving side of the bus.
type Store struct {
	*Conn
	opts           StoreOptions
	checkpoints    jetstream.Stream
	leases, owners jetstream.KeyValue
	// NATS checks for room and reserves it in two steps. Requests that race can
	// overbook it, and it then refuses every change, even one that frees room.
	reserving sync.Mutex

	fewerWillDo bool // the number of replicas is a default
	short       atomic.Bool
}

// OpenStore creates what all switches share and the streams of the named
// ones, or adjusts those that exist.
func (c *Conn) OpenStore(ctx context.Context, o StoreOptions, names []string) (*Store, error) {
	if err := checkVersion(c.nc.ConnectedServerVersion()); err != nil {
		return nil, err
	}
	s := &Store{Conn: c, opts: o}
	if o.Replicas == 0 {
		s.opts.Replicas = 1
		if c.nc.ConnectedClusterName() != "" {
			s.opts.Replicas, s.fewerWillDo = 3, true
		}
	}
	err := s.createAll(ctx, names)
	if hasCode(err, codeNoStorageSpace) {
		if err = s.shrink(ctx, names); err == nil {
			err = s.createAll(ctx, names)
		}
	}
	switch {
	case err == nil:
		return s, nil
	case lacksJetStream(err):
		return nil, errNoJetStream
	case hasCode(err, codeNoPeers), hasCode(err, codeNotClustered):
		return nil, fmt.Errorf("%w; start that many NATS servers, or lower --replicas", err)
	case hasCode(err, codeNoStorageSpace):
		return nil, fmt.Errorf("%w: it reserves %d MiB for each switch and for the dead letters; lower --queue-mb, or raise the server's max_file_store or the account's max_file", ErrNoRoom, o.Queue>>20)
	}
	return nil, err
}

// StoreOf opens what is stored of a switch, for reading. It creates and changes nothing.
func (c *Conn) StoreOf(ctx context.Context, name string) (*Store, error) {
	queue, err := c.queueOf(ctx, name)
	if err != nil {
		return nil, err
	}
	s := &Store{Conn: c, opts: StoreOptions{Queue: queue.CachedInfo().Config.MaxBytes}}
	s.checkpoints, err = c.stream(ctx, checkpointStream)
	if err != nil {
		return nil, fmt.Errorf("open the checkpoints: %w", cmp.Or(c.denied(jetstream.DefaultAPIPrefix+"STREAM.INFO."+checkpointStream), err))
	}
	return s, nil
}

// QueueSize returns the bytes of messages that a switch may have waiting.
func (s *Store) QueueSize() int64 { return s.opts.Queue }

// checkVersion refuses a server that cannot sync each message, and whose streams
// do not tell the time. The version is empty while the client reconnects.
func checkVersion(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err == nil && (major < 2 || (major == 2 && minor < 10)) {
		return fmt.Errorf("the NATS server has version %s, and tailor needs 2.10 or later: upgrade it, or leave out --nats to use the embedded one", version)
	}
	return nil
}

func (s *Store) createAll(ctx context.Context, names []string) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	g.Go(func() error { return s.createShared(ctx) })
	for _, name := range names {
		g.Go(func() error { return s.createSwitch(ctx, name) })
	}
	return g.Wait()
}

// shrink frees what larger queues have reserved, perhaps in a start that failed.
func (s *Store) shrink(ctx context.Context, names []string) error {
	streams := []string{deadStream}
	for _, name := range names {
		streams = append(streams, queueStream+name)
	}
	for _, name := range streams {
		stream, err := s.stream(ctx, name)
		if err == nil && stream.CachedInfo().Config.MaxBytes > s.opts.Queue {
			cfg := stream.CachedInfo().Config
			cfg.MaxBytes = s.opts.Queue
			_, err = s.update(ctx, cfg)
		}
		if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("shrink stream %s: %w", name, err)
		}
	}
	return nil
}

func (s *Store) createShared(ctx context.Context) (err error) {
	if s.checkpoints, err = s.create(ctx, jetstream.StreamConfig{
		Name: checkpointStream, Subjects: []string{checkpointSubject + ">"}, MaxMsgsPerSubject: smallFiles,
	}); err != nil {
		return err
	}
	if _, err = s.create(ctx, jetstream.StreamConfig{
		Name: deadStream, Subjects: []string{deadSubject + "*"},
		MaxMsgsPerSubject: deadPerSwitch, MaxBytes: s.opts.Queue,
	}); err != nil {
		return err
	}
	if s.owners, err = s.bucket(ctx, ownerBucket, 0); err != nil {
		return err
	}
	s.leases, err = s.bucket(ctx, leaseBucket, s.opts.Lease)
	return err
}

// AddSwitch creates the streams of a further switch, unless they exist.
func (s *Store) AddSwitch(ctx context.Context, name string) error {
	err := s.createSwitch(ctx, name)
	if hasCode(err, codeNoStorageSpace) {
		return fmt.Errorf("%w for another queue of %d MiB: lower --queue-mb, or raise the server's max_file_store", ErrNoRoom, s.opts.Queue>>20)
	}
	return err
}

func (s *Store) createSwitch(ctx context.Context, name string) error {
	if err := CheckName(name); err != nil {
		return err
	}
	// Results come first, so that a queue never exists without them.
	if _, err := s.create(ctx, jetstream.StreamConfig{
		Name: resultsStream + name, Subjects: []string{commitSubject + name}, MaxMsgsPerSubject: smallFiles,
		RePublish: &jetstream.RePublish{Source: commitSubject + name, Destination: resultsSubject + name},
	}); err != nil {
		return err
	}
	_, err := s.create(ctx, jetstream.StreamConfig{
		Name: queueStream + name, Subjects: []string{modsSubject + name},
		MaxBytes: s.opts.Queue, Discard: jetstream.DiscardNew,
		RePublish: &jetstream.RePublish{Source: modsSubject + name, Destination: acceptedSubject + name},
	})
	return err
}

func (s *Store) create(ctx context.Context, cfg jetstream.StreamConfig) (stream jetstream.Stream, err error) {
	cfg.DenyDelete = true
	if cfg.MaxBytes > 0 {
		s.reserving.Lock()
		defer s.reserving.Unlock()
	}
	err = s.replicate(ctx, func(replicas int) error {
		cfg.Replicas = replicas
		stream, err = s.js.CreateStream(ctx, cfg)
		// NATS may look for room before it sees that the stream exists.
		if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) || hasCode(err, codeNoStorageSpace) {
			if updated, failure := s.update(ctx, cfg); !errors.Is(failure, jetstream.ErrStreamNotFound) {
				stream, err = updated, failure
			}
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create stream %s with %d replicas: %w", cfg.Name, cfg.Replicas, err)
	}
	return stream, nil
}

// update adjusts a stream. JetStream drops the oldest messages of one that
// shrinks below its content, so a queue with a backlog keeps its size.
func (s *Store) update(ctx context.Context, cfg jetstream.StreamConfig) (jetstream.Stream, error) {
	if cfg.Discard == jetstream.DiscardNew {
		queue, err := s.stream(ctx, cfg.Name)
		if err != nil {
			return nil, err
		}
		if now := queue.CachedInfo(); now.State.Bytes > uint64(cfg.MaxBytes)/2 {
			cfg.MaxBytes = max(cfg.MaxBytes, now.Config.MaxBytes)
		}
	}
	return s.js.UpdateStream(ctx, cfg)
}

func (s *Store) bucket(ctx context.Context, name string, ttl time.Duration) (kv jetstream.KeyValue, err error) {
	err = s.replicate(ctx, func(replicas int) error {
		cfg := jetstream.KeyValueConfig{Bucket: name, TTL: ttl, Replicas: replicas}
		if kv, err = s.js.CreateKeyValue(ctx, cfg); errors.Is(err, jetstream.ErrBucketExists) {
			kv, err = s.js.UpdateKeyValue(ctx, cfg)
		}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("create bucket %s: %w", name, err)
	}
	return kv, nil
}

// replicate persists in creating a stream, and makes do with two replicas if the cluster has no place for the
// default third. A server may be down; or, in NATS 2.10, have missed the forming of a new cluster and stay out of it.
func (s *Store) replicate(ctx context.Context, create func(replicas int) error) error {
	start := time.Now()
	return persist(ctx, func() error {
		err := create(s.opts.Replicas)
		waitedEnough := s.short.Load() || time.Since(start) > requestTimeout
		if !s.fewerWillDo || !hasCode(err, codeNoPeers) || !waitedEnough {
			return err
		}
		if err := create(s.opts.Replicas - 1); err != nil {
			return err
		}
		s.short.Store(true)
		return nil
	})
}

// Warning says that some streams lack a replica, or is empty.
func (s *Store) Warning() string {
	if !s.short.Load() {
		return ""
	}
	return "NATS had no third server for some streams, so they have two replicas and need both: mend the cluster, and restart serve"
}

// persist repeats try while it fails as it would during an election, for as
// long as one may last.
func persist(ctx context.Context, try func() error) error {
	for start := time.Now(); ; {
		err := try()
		passing := errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrReconnectBufExceeded) ||
			hasCode(err, codeNoLeader) || hasCode(err, codeNoPeers)
		if !passing || time.Since(start) > 4*requestTimeout || !pause(ctx) {
			return err
		}
	}
}

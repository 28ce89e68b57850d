package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"tailor/internal/wait"
)

// After one failed write, as on a full disk, a stream of the embedded server takes no more, and
// tells only the log. This file notices that, and restarts the server once the disk takes writes again.
// Until then the old one runs on, so that the status can be asked.

const (
	diskEvery = time.Second
	// diskRoom is what the disk must take before a restart is worth it: the largest message and its result.
	diskRoom = 2 << 20
)

// A diskWatch knows whether the server has stopped storing.
type diskWatch struct {
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	failure error
}

// hear takes an error of the server's log.
func (d *diskWatch) hear(text string) {
	_, cause, failed := strings.Cut(text, "ritical write error: ") // the C is in either case
	if failed {
		d.fail(errors.New(cause))
	}
}

// fail keeps the first cause.
func (d *diskWatch) fail(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = cmp.Or(d.failure, err)
}

func (d *diskWatch) clear() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = nil
}

func (d *diskWatch) close() {
	if d.cancel != nil {
		d.cancel()
	}
	d.running.Wait()
}

// Failure says why the server stores nothing, or is nil.
func (s *Server) Failure() error {
	s.disk.mu.Lock()
	defer s.disk.mu.Unlock()
	if s.disk.failure == nil {
		return nil
	}
	return fmt.Errorf("the bus cannot store anything, and resumes once %s takes writes again: %w", s.opts.StoreDir, s.disk.failure)
}

func (s *Server) watchDisk() {
	ctx, cancel := context.WithCancel(context.Background())
	s.disk.cancel = cancel
	s.disk.running.Go(func() {
		for wait.Beat(ctx, diskEvery) {
			if !s.ns.Load().JetStreamEnabled() {
				s.disk.fail(errors.New("NATS has turned JetStream off"))
			}
			if s.Failure() == nil || tryDisk(s.opts.StoreDir) != nil {
				continue
			}
			if err := s.restart(); err != nil {
				s.disk.fail(err)
				continue
			}
			s.log.Info().Msg("the disk takes writes again, and the bus has been restarted")
		}
	})
}

// restart has the streams read from the disk again. Clients reconnect by themselves.
func (s *Server) restart() error {
	s.stop()
	s.disk.clear()
	if err := s.start(); err != nil {
		return err
	}
	if s.listening.Load() {
		if err := s.Listen(); err != nil {
			return err
		}
	}
	// Its other complaints are about a busy host.
	health := s.ns.Load().Healthz(&server.HealthzOptions{})
	if strings.Contains(health.Error, "JetStream") {
		return errors.New(health.Error)
	}
	return nil
}

// tryDisk writes a file in dir, and removes it.
func tryDisk(dir string) error {
	f, err := os.Create(filepath.Join(dir, "room"))
	if err != nil {
		return err
	}
	_, err = f.Write(make([]byte, diskRoom))
	return errors.Join(err, f.Sync(), f.Close(), os.Remove(f.Name()))
}

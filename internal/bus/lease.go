package bus

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Ownership has two levels, so that a process renews one key however many
// switches it has. Its lease is a key in a bucket that forgets what is not
// renewed. The roster, a single key changed by revision check, names each
// switch's owner; an entry counts while that owner's lease lives.
//
// The process that embeds the server is alive for as long as the bus answers.
// It needs no lease, which it could only lose to overload, and is listed beside
// the roster under the server's id.
const (
	rosterKey     = "roster"
	hostKey       = "host"
	rosterVersion = 1
)

// MaxSwitches keeps the roster within one message, however long the names.
const MaxSwitches = 4096

// Claim is the right to serve a switch.
type Claim struct {
	Member string `json:"member"`
	// Generation rises with each change of owner. It starts from the clock,
	// so that it also exceeds what a switch remembers from an earlier bus.
	Generation uint64 `json:"generation"`
}

type roster struct {
	Version int              `json:"version"`
	Owners  map[string]Claim `json:"owners"`
}

type host struct {
	Server   string   `json:"server"`
	Switches []string `json:"switches"`
}

// Member is one serving process. Claim and Offer belong to one goroutine.
type Member struct {
	store    *Store
	id       string
	listing  sync.Mutex   // keeps an older list from being stored over a newer
	switches []string     // that we can serve
	listedOn string       // the embedded server on which the host has listed them
	lease    atomic.Int64 // the bucket's, which the latest process to start has set
	expiry   atomic.Pointer[time.Time]
	lapses   atomic.Uint64

	roster   roster
	revision uint64
	claims   map[string]uint64 // generations won since lapse number epoch
	epoch    uint64
	alone    bool
}

// Member returns a process that can serve the named switches. The id is a
// valid KV key that no other live process uses.
func (s *Store) Member(id string, names []string) *Member {
	m := &Member{store: s, id: id, switches: names, claims: map[string]uint64{}}
	m.lease.Store(int64(s.opts.Lease))
	m.expiry.Store(new(time.Time))
	return m
}

// Host returns the member for the process that embeds the server. Its id is the
// same at each start, so a restart has nobody to wait for.
func (s *Store) Host(ctx context.Context, names []string) (*Member, error) {
	m := s.Member(hostKey, names)
	return m, m.listHost(ctx, names)
}

func (m *Member) listHost(ctx context.Context, names []string) error {
	server := m.store.nc.ConnectedServerId()
	data, _ := json.Marshal(host{server, names}) // strings always encode
	if _, err := m.store.owners.Put(ctx, hostKey, data); err != nil {
		return fmt.Errorf("join the bus: %w", err)
	}
	m.listedOn = server
	return nil
}

// Offer tells all processes which switches this one can serve from now on.
func (m *Member) Offer(ctx context.Context, names []string) error {
	m.listing.Lock()
	defer m.listing.Unlock()
	serverIsNew := m.id == hostKey && m.listedOn != m.store.nc.ConnectedServerId()
	if slices.Equal(names, m.switches) && !serverIsNew {
		return nil
	}
	var err error
	if m.id == hostKey {
		err = m.listHost(ctx, names)
	} else {
		err = m.renew(ctx, names)
	}
	if err == nil {
		m.switches = names
	}
	return err
}

// Lease returns how long a renewal lasts.
func (m *Member) Lease() time.Duration { return time.Duration(m.lease.Load()) }

// Held reports whether the lease is certain to be alive.
func (m *Member) Held() bool { return m.id == hostKey || time.Now().Before(*m.expiry.Load()) }

// Renew extends the lease. Its life is counted from before the request, so it
// ends here no later than in the bucket.
func (m *Member) Renew(ctx context.Context) error {
	if m.id == hostKey {
		return nil
	}
	m.listing.Lock()
	defer m.listing.Unlock()
	return m.renew(ctx, m.switches)
}

func (m *Member) renew(ctx context.Context, names []string) error {
	expiry := time.Now().Add(m.Lease())
	ctx, cancel := context.WithTimeout(ctx, m.Lease()/2)
	defer cancel()
	data, _ := json.Marshal(names) // strings always encode
	if _, err := m.store.leases.Put(ctx, m.id, data); err != nil {
		return fmt.Errorf("renew the lease: %w", err)
	}
	if !m.Held() {
		m.lapses.Add(1)
	}
	m.expiry.Store(&expiry)
	return nil
}

// Leave gives up the lease, so that others need not wait for it to run out.
func (m *Member) Leave(ctx context.Context) error {
	m.expiry.Store(new(time.Time))
	return m.store.leases.Delete(ctx, m.id)
}

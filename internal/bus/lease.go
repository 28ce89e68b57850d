package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Ownership has two levels, so that a process renews one key however many
// switches it has. Its lease is a key in a bucket that forgets what is not
// renewed. The roster, a single key changed by revision check, names each
// switch's owner; an entry counts while that owner's lease lives.
const (
	rosterKey     = "roster"
	rosterVersion = 1
)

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

// Member is one serving process. Renew and Settle may each be called from one
// goroutine, and Held from any.
type Member struct {
	store    *Store
	id       string
	switches []byte // the lease's value: what we can serve
	expiry   atomic.Pointer[time.Time]
	lapses   atomic.Uint64

	roster   roster
	revision uint64
	claims   map[string]uint64 // generations won since lapse number epoch
	epoch    uint64
}

// Member returns a process that can serve the named switches. The id is a
// valid KV key that no other live process uses.
func (s *Store) Member(id string, names []string) *Member {
	m := &Member{store: s, id: id, claims: map[string]uint64{}}
	m.switches, _ = json.Marshal(names) // strings always encode
	m.expiry.Store(new(time.Time))
	return m
}

// Held reports whether the lease is certain to be alive.
func (m *Member) Held() bool { return time.Now().Before(*m.expiry.Load()) }

// Renew extends the lease. Its life is counted from before the request, so it
// ends here no later than in the bucket.
func (m *Member) Renew(ctx context.Context) error {
	expiry := time.Now().Add(m.store.opts.Lease)
	ctx, cancel := context.WithTimeout(ctx, m.store.opts.Lease/2)
	defer cancel()
	if _, err := m.store.leases.Put(ctx, m.id, m.switches); err != nil {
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

// Settle claims the free switches that fall to this process, and returns the
// generation of each that it should now serve. A switch that falls to another
// is left out, and is released once busy no longer reports it.
//
// After a lapse every switch is claimed anew: the revision check then decides
// between us and anyone who saw the lease missing.
func (m *Member) Settle(ctx context.Context, busy func(name string) bool) (map[string]uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, m.store.opts.Lease/2)
	defer cancel()
	if lapses := m.lapses.Load(); lapses != m.epoch {
		m.epoch = lapses
		clear(m.claims)
	}
	// The roster is read first, so that each owner in it has had a lease.
	if err := m.readRoster(ctx); err != nil {
		return nil, fmt.Errorf("read the roster: %w", err)
	}
	members, err := m.readMembers(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the leases: %w", err)
	}
	next, serve := m.decide(members, busy)
	if next != nil {
		data, _ := json.Marshal(next) // strings and numbers always encode
		revision, err := m.store.owners.Update(ctx, rosterKey, data, m.revision)
		if err != nil {
			return nil, fmt.Errorf("update the roster: %w", err)
		}
		m.roster, m.revision = *next, revision
	}
	m.claims = serve
	return serve, nil
}

// decide returns the switches to serve, and the roster that must be stored
// first if it differs from the present one.
func (m *Member) decide(members map[string][]string, busy func(string) bool) (next *roster, serve map[string]uint64) {
	serve = map[string]uint64{}
	set := func(name string, c Claim) {
		if next == nil {
			next = &roster{rosterVersion, map[string]Claim{}}
			maps.Copy(next.Owners, m.roster.Owners)
		}
		next.Owners[name] = c
	}
	for name, id := range share(members, m.roster.Owners) {
		now := m.roster.Owners[name]
		ours := now.Member == m.id
		switch {
		case id != m.id:
			if ours && !busy(name) {
				set(name, Claim{Generation: now.Generation})
			}
		case ours && m.claims[name] == now.Generation:
			serve[name] = now.Generation
		case ours || !slices.Contains(members[now.Member], name):
			serve[name] = max(now.Generation+1, uint64(time.Now().UnixMicro()))
			set(name, Claim{m.id, serve[name]})
		}
	}
	return next, serve
}

func (m *Member) readRoster(ctx context.Context) error {
	entry, err := m.store.owners.Get(ctx, rosterKey)
	if errors.Is(err, jetstream.ErrKeyNotFound) {
		return nil
	}
	if err != nil || entry.Revision() <= m.revision { // a replica may lag
		return err
	}
	var r roster
	if err := json.Unmarshal(entry.Value(), &r); err != nil {
		return err
	}
	if r.Version != rosterVersion {
		return fmt.Errorf("it has version %d, and this tailor reads %d: upgrade it", r.Version, rosterVersion)
	}
	m.roster, m.revision = r, entry.Revision()
	return nil
}

// readMembers returns the switches of each live process. It asks the bucket's
// leader, since a lagging replica would show the living as dead.
func (m *Member) readMembers(ctx context.Context) (map[string][]string, error) {
	const prefix = "$KV." + leaseBucket + "."
	stream, err := m.store.js.Stream(ctx, "KV_"+leaseBucket)
	if err != nil {
		return nil, err
	}
	info, err := stream.Info(ctx, jetstream.WithSubjectFilter(prefix+">"))
	if err != nil {
		return nil, err
	}
	members := map[string][]string{}
	for subject := range info.State.Subjects {
		id := strings.TrimPrefix(subject, prefix)
		entry, err := m.store.leases.Get(ctx, id)
		if errors.Is(err, jetstream.ErrKeyNotFound) {
			continue // it has left
		}
		var names []string
		if err == nil {
			err = json.Unmarshal(entry.Value(), &names)
		}
		if err != nil {
			return nil, err
		}
		members[id] = names
	}
	return members, nil
}

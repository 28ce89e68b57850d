package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Claim takes the free switches that fall to this process, and returns the
// generation of each that it should now serve. A switch that falls to another
// is left out, and is released once busy no longer reports it.
//
// After a lapse every switch is claimed anew: the revision check then decides
// between us and anyone who saw the lease missing.
func (m *Member) Claim(ctx context.Context, busy func(name string) bool) (map[string]uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, m.Lease()/2)
	defer cancel()
	m.alone = false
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
	m.claims, m.alone = serve, m.id == hostKey && len(members) == 1
	return serve, nil
}

// Alone reports whether this process embeds the bus, and the last Claim found no other on it.
func (m *Member) Alone() bool { return m.alone }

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
	stored, err := m.store.get(ctx, ownerBucket, rosterKey)
	if err != nil || stored.data == nil || stored.revision <= m.revision {
		return err
	}
	var r roster
	if err := json.Unmarshal(stored.data, &r); err != nil {
		return err
	}
	if r.Version != rosterVersion {
		return fmt.Errorf("it has version %d, and this tailor reads %d: upgrade it", r.Version, rosterVersion)
	}
	m.roster, m.revision = r, stored.revision
	return nil
}

// readMembers returns the switches of each live process.
func (m *Member) readMembers(ctx context.Context) (map[string][]string, error) {
	prefix := bucketPrefix(leaseBucket)
	stream, err := m.store.stream(ctx, bucketStream(leaseBucket))
	if err != nil {
		return nil, err
	}
	info, err := stream.Info(ctx, jetstream.WithSubjectFilter(prefix+">"))
	if err != nil {
		return nil, err
	}
	// A cluster that has lost its leader lets any replica answer.
	if info.Cluster != nil && info.Config.Replicas > 1 && info.Cluster.Leader == "" {
		return nil, errors.New("their bucket has no leader")
	}
	m.lease.Store(int64(max(info.Config.MaxAge, time.Second)))
	members, err := m.readHost(ctx)
	if err != nil {
		return nil, err
	}
	for subject := range info.State.Subjects {
		id := strings.TrimPrefix(subject, prefix)
		lease, err := m.store.get(ctx, leaseBucket, id)
		if err != nil {
			return nil, err
		}
		if lease.data == nil {
			continue // it has left
		}
		var names []string
		if err := json.Unmarshal(lease.data, &names); err != nil {
			return nil, err
		}
		members[id] = names
	}
	return members, nil
}

// readHost returns a list of members that holds the embedding process, if any.
func (m *Member) readHost(ctx context.Context) (map[string][]string, error) {
	members := map[string][]string{}
	stored, err := m.store.get(ctx, ownerBucket, hostKey)
	if err != nil || stored.data == nil {
		return members, err
	}
	var h host
	err = json.Unmarshal(stored.data, &h)
	if err == nil && h.Server == m.store.nc.ConnectedServerId() {
		members[hostKey] = h.Switches
	}
	return members, err
}

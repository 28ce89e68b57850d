package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/nats-io/nats.go/jetstream"
)

// Forget deletes all that the bus keeps for a switch that no process serves. It returns
// how many of its messages had no result.
func (c *Conn) Forget(ctx context.Context, name string) (unapplied uint64, err error) {
	queue, err := c.queueOf(ctx, name)
	if err != nil {
		return 0, err
	}
	unapplied = queue.CachedInfo().State.LastSeq
	results, err := c.stream(ctx, resultsStream+name)
	if err == nil {
		unapplied -= min(results.CachedInfo().State.LastSeq, unapplied)
	}
	// The queue goes last, so that an attempt that was cut short can be repeated.
	for _, step := range []func(context.Context, string) error{c.strikeFromRoster, c.purgeShared, c.deleteStreams} {
		if err := step(ctx, name); err != nil {
			return 0, fmt.Errorf("switch %s: %w", name, err)
		}
	}
	return unapplied, nil
}

// strikeFromRoster fails if a live process lists the switch.
func (c *Conn) strikeFromRoster(ctx context.Context, name string) (err error) {
	s := &Store{Conn: c}
	s.owners, err = c.js.KeyValue(ctx, ownerBucket)
	if err != nil {
		return err
	}
	m := s.Member("", nil)
	if err := m.readRoster(ctx); err != nil {
		return err
	}
	members, err := m.readMembers(ctx)
	if err != nil {
		return err
	}
	for _, names := range members {
		if slices.Contains(names, name) {
			return errors.New("it is still served: disconnect it, or take it out of serve's configuration")
		}
	}
	if _, listed := m.roster.Owners[name]; !listed {
		return nil
	}
	delete(m.roster.Owners, name)
	data, _ := json.Marshal(m.roster) // strings and numbers always encode
	if _, err := s.owners.Update(ctx, rosterKey, data, m.revision); err != nil {
		return fmt.Errorf("switches are changing owner, so try again: %w", err)
	}
	return nil
}

func (c *Conn) purgeShared(ctx context.Context, name string) error {
	subjects := map[string]string{checkpointStream: checkpointSubject + name + ".*", deadStream: deadSubject + name}
	for shared, subject := range subjects {
		stream, err := c.stream(ctx, shared)
		if err != nil {
			return err
		}
		if err := stream.Purge(ctx, jetstream.WithPurgeSubject(subject)); err != nil {
			return err
		}
	}
	return nil
}

func (c *Conn) deleteStreams(ctx context.Context, name string) error {
	for _, stream := range []string{resultsStream + name, queueStream + name} {
		err := c.js.DeleteStream(ctx, stream)
		if err != nil && !errors.Is(err, jetstream.ErrStreamNotFound) {
			return err
		}
	}
	return nil
}

package measure

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/wait"
)

const (
	// cautiousRules is the most probe rules beside rules that could be evicted.
	cautiousRules = 128
	// deletesAtOnce keeps even a slow switch well within the link's patience.
	deletesAtOnce = 32
)

// prepare clears what an earlier run left, and decides whether it is safe to go on.
func (s *survey) prepare(ctx context.Context) error {
	others, err := s.sweep(ctx)
	if err != nil {
		return err
	}
	if len(others) > 0 && !s.Force {
		return fmt.Errorf("%w (%d), and measuring would delay their updates and may fill the table", ErrOccupied, len(others))
	}
	if err := checkRange(ours, others); err != nil {
		return err
	}
	for i := range others {
		r := &others[i]
		if r.Table != s.Table {
			continue
		}
		s.others = append(s.others, *r)
		s.table[r.Priority]++
		if r.Expires() && s.MaxRules > cautiousRules {
			s.MaxRules = cautiousRules
			s.warn("The table holds rules with timeouts, which a full switch may evict, so at most %d probe rules were added.", cautiousRules)
		}
	}
	return nil
}

// sweep removes every probe rule, and returns the switch's other rules. It
// deletes only what the switch itself lists as ours, each by its exact
// key, and does not stop until a listing shows none.
func (s *survey) sweep(ctx context.Context) (others []flow.Rule, err error) {
	const passes = 5
	for range passes {
		// A run that was interrupted may still have mods on their way.
		if _, err := s.link.apply(ctx, nil, false); err != nil {
			return nil, err
		}
		time.Sleep(s.lag)
		rules, err := s.link.rules(ctx)
		if err != nil {
			return nil, err
		}
		slices.SortFunc(rules, s.cheapestFirst)
		var deletes []flow.Mod
		for i := range rules {
			if isOurs(&rules[i]) {
				deletes = append(deletes, modFor(remove, rules[i]))
			}
		}
		if len(deletes) == 0 {
			return rules, nil
		}
		for chunk := range slices.Chunk(deletes, deletesAtOnce) {
			s.progress("removing the probe rules")
			if _, err := s.link.apply(ctx, chunk, false); err != nil {
				return nil, fmt.Errorf("removing probe rules: %w", err)
			}
		}
	}
	return nil, errors.New("the switch still lists probe rules that were deleted")
}

// cheapestFirst orders deletes so that the many of the ballast shift no other
// probe rule: they come after the rest, and the latest added comes first.
func (s *survey) cheapestFirst(a, b flow.Rule) int {
	distance := func(r flow.Rule) uint16 { return max(r.Priority, s.middle()) - min(r.Priority, s.middle()) }
	_, addressA := destinationOf(a.Match)
	_, addressB := destinationOf(b.Match)
	return cmp.Or(cmp.Compare(distance(b), distance(a)), bytes.Compare(addressB, addressA))
}

// cleanUp leaves the switch as it was found, over a new connection if need be.
func (s *survey) cleanUp(ctx context.Context, dial dialer) error {
	const connections = 3
	var err error
	for range connections {
		if _, err = s.sweep(ctx); err == nil {
			err = s.restoreConfig()
		}
		if !errors.Is(err, errLost) {
			break
		}
		if err := s.reconnect(ctx, dial); err != nil {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("probe rules with cookie %#x may remain (%w); they expire in %v, and the next run removes them", cookie, err, lifetime)
	}
	return nil
}

func (s *survey) reconnect(ctx context.Context, dial dialer) error {
	const patience = 15 * time.Second // a switch that dials us may back off for 8 seconds
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s.link.close()
	for backoff := new(wait.Backoff); ; {
		s.progress("connecting again, to remove the probe rules")
		if conn, err := dial(ctx); err == nil {
			if conn.DatapathID() == s.link.conn.DatapathID() {
				s.link = newLink(conn)
				return nil
			}
			conn.Close()
		}
		if err := backoff.Wait(ctx); err != nil {
			return err
		}
	}
}

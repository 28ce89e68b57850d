package sonic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/textfile"
)

// A Store is a switch's CONFIG_DB and STATE_DB.
type Store interface {
	// Entries returns those of CONFIG_DB in [acl.Sections], by key.
	Entries(ctx context.Context) (map[string]acl.Hash, error)
	// Statuses returns those of the named rules that have one, or without names all of the table's.
	Statuses(ctx context.Context, table string, names ...string) (map[string]string, error)
	// Write makes all the writes or none.
	Write(ctx context.Context, table string, writes []Write) error
}

// A Write creates a rule, or removes it if there is no Hash.
type Write struct {
	Name string
	Hash acl.Hash
}

// The statuses that orchagent gives.
const (
	active          = "Active"
	inactive        = "Inactive"
	pendingCreation = "Pending creation"
	pendingRemoval  = "Pending removal"
)

const (
	// DefaultPatience is how long orchagent may go without giving any status that it owes.
	DefaultPatience = 10 * time.Second
	// mostAtOnce bounds the writes that are in doubt together.
	mostAtOnce = 64
)

// ErrSilent means that orchagent did not report on a rule.
var ErrSilent = errors.New("orchagent gave no status")

// A Switch changes ACLs in rounds. After an error it is of no further use.
type Switch struct {
	store    Store
	patience time.Duration
	serial   uint32
	// answers says that orchagent has been seen at work.
	answers bool
}

// NewSwitch returns the switch behind a store. A patience of zero means the default.
func NewSwitch(store Store, patience time.Duration) *Switch {
	return &Switch{store: store, patience: cmp.Or(patience, DefaultPatience), serial: rand.Uint32()}
}

// Read returns the switch's tables and rules.
func (s *Switch) Read(ctx context.Context) (*acl.Config, error) {
	entries, err := s.store.Entries(ctx)
	return acl.NewConfig(entries), err
}

var freshEnding = textfile.Pattern(`_T[0-9A-F]{8}$`)

// FreshName returns a name that starts like the given one, and that no rule has had. A status
// has no version, so under an old name an old status could be taken for a new one.
func (s *Switch) FreshName(like string) string {
	const longest = 255 - len("_T01234567") // in SONiC's YANG model
	s.serial++
	return fmt.Sprintf("%.*s_T%08X", longest, freshEnding().ReplaceAllString(like, ""), s.serial)
}

// Round makes writes that do not depend on one another, and returns when the chip has them. It
// returns a verdict for each write that it came to, which is nil unless the rule was refused.
// A refused rule is removed again, since one that waits for room would go in by itself, at any
// time. With stopAtRefusal, Round may leave out writes that follow a refused one.
func (s *Switch) Round(ctx context.Context, table string, writes []Write, stopAtRefusal bool) (verdicts []*flow.Error, err error) {
	for len(verdicts) < len(writes) && err == nil {
		// Creates and removes go apart, because a create may need the room that a remove makes.
		rest := writes[len(verdicts):]
		n, removes := 1, rest[0].Hash == nil
		for s.answers && n < min(len(rest), mostAtOnce) && (rest[n].Hash == nil) == removes {
			n++
		}
		write := s.create
		if removes {
			write = s.remove
		}
		var some []*flow.Error
		some, err = write(ctx, table, rest[:n])
		verdicts = append(verdicts, some...)
		if stopAtRefusal && cmp.Or(some...) != nil {
			break
		}
	}
	return verdicts, err
}

// Transact makes all the writes to a control-plane table at once. Those get no status.
func (s *Switch) Transact(ctx context.Context, table string, writes []Write) error {
	return s.store.Write(ctx, table, writes)
}

func namesOf(writes []Write) []string {
	names := make([]string, len(writes))
	for i, w := range writes {
		names[i] = w.Name
	}
	return names
}

func (s *Switch) create(ctx context.Context, table string, writes []Write) ([]*flow.Error, error) {
	if err := s.store.Write(ctx, table, writes); err != nil {
		return nil, err
	}
	statuses, err := s.await(ctx, table, namesOf(writes), func(statuses map[string]string) int { return len(writes) - len(statuses) })
	s.answers = err == nil
	verdicts := make([]*flow.Error, len(writes))
	var failed []Write
	for i, w := range writes {
		verdicts[i] = verdictOf(statuses[w.Name])
		if verdicts[i] != nil {
			failed = append(failed, Write{Name: w.Name})
		}
	}
	if len(failed) == 0 {
		return verdicts, err
	}
	// This goes on after an interrupt, or a rule could go in later with nobody watching.
	if err := cmp.Or(err, s.store.Write(context.WithoutCancel(ctx), table, failed)); err != nil {
		return verdicts, err
	}
	return verdicts, s.awaitGone(ctx, table, failed)
}

func verdictOf(status string) *flow.Error {
	switch status {
	case active:
		return nil
	case pendingCreation:
		return &flow.Error{Code: flow.TableFull, Message: `the chip has no room for it (status "Pending creation")`}
	case inactive:
		return unsupported(`SONiC does not take its priority, a field or a value (status "Inactive"; the switch's syslog says which)`)
	}
	return unsupported("its status is %.40q", status)
}

func unsupported(format string, args ...any) *flow.Error {
	return &flow.Error{Code: "unsupported", Message: fmt.Sprintf(format, args...)}
}

func (s *Switch) remove(ctx context.Context, table string, writes []Write) ([]*flow.Error, error) {
	if !s.answers { // a remove cannot be taken back
		if err := s.probe(ctx, table); err != nil {
			return nil, err
		}
	}
	if err := s.store.Write(ctx, table, writes); err != nil {
		return nil, err
	}
	return make([]*flow.Error, len(writes)), s.awaitGone(ctx, table, writes)
}

func (s *Switch) awaitGone(ctx context.Context, table string, writes []Write) error {
	statuses, err := s.await(ctx, table, namesOf(writes), func(statuses map[string]string) int { return len(statuses) })
	return cmp.Or(stuck(table, statuses), err)
}

// stuck returns an error if the chip holds on to a rule that was removed.
func stuck(table string, statuses map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(statuses)) {
		if statuses[name] == pendingRemoval {
			return fmt.Errorf(`the chip does not give up rule %.80q of %s (status "Pending removal"); see the switch's syslog`, name, table)
		}
	}
	return nil
}

// probe finds out whether orchagent is at work, by a rule with no match, which never reaches
// the chip. When it returns, orchagent has dealt with all earlier writes.
func (s *Switch) probe(ctx context.Context, table string) error {
	_, err := s.create(ctx, table, []Write{{s.FreshName("PROBE"), acl.Hash{"PRIORITY": "1", "PACKET_ACTION": "FORWARD"}}})
	return err
}

// await reads statuses until owed finds that none is missing, and returns the last that it read.
// It goes on for as long as they keep coming.
func (s *Switch) await(ctx context.Context, table string, names []string, owed func(map[string]string) int) (map[string]string, error) {
	const shortestPause, longestPause = 200 * time.Microsecond, 20 * time.Millisecond
	var statuses map[string]string
	for before, since := -1, time.Now(); ; {
		waited := time.Since(since)
		read, err := s.store.Statuses(ctx, table, names...)
		if err != nil {
			return statuses, err
		}
		statuses = read
		switch now := owed(statuses); {
		case now == 0:
			return statuses, nil
		case now != before:
			before, since = now, time.Now()
		case waited > s.patience:
			return statuses, fmt.Errorf("%w for a rule of %s in %v. Either it has stopped, or this SONiC is older than 202205 and "+
				"gives none, or the table is not active, or the rule's action is unknown to it", ErrSilent, table, s.patience)
		default:
			select {
			case <-ctx.Done():
				return statuses, context.Cause(ctx)
			case <-time.After(min(max(waited/8, shortestPause), longestPause)):
			}
		}
	}
}

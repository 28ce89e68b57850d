// Package tcam is a switch whose TCAM slots tailor chooses.
//
// Slot 0 wins, and each flow table has slots of its own. There are two
// operations: a write makes a slot valid or changes it, and a clear resets its
// valid bit. A placement turns each step of a plan into operations, and moves
// other entries where the new rule has no legal free slot. An entry moves by
// its copy being written before the original is cleared, so a move never
// changes a lookup.
//
// Time is modelled from a profile, not slept. The package does no I/O; the
// operations reach the outside through [Config.OnOp].
package tcam

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

// MaxCapacity is the most slots that a table may have.
const MaxCapacity = 1 << 24

// Config describes a TCAM.
type Config struct {
	// Placement is one of [Placements]. Empty means "tailor".
	Placement string
	// Capacity is the number of slots in each table. Zero means the profile's.
	Capacity int
	// Profile gives the cost of each operation. Nil means the default profile.
	Profile *profiles.Profile
	// Hitless keeps steps whose rules overlap in their order. Without it a
	// placement may run the deletes of a batch first, to use their slots.
	Hitless bool
	// OnOp, if not nil, is called with every operation, in order. It must not
	// call the TCAM.
	OnOp func(Op)
}

// A TCAM is a [backends.Backend]. It is not safe for concurrent use.
type TCAM struct {
	capacity     int
	stride       int // the stride that a new table starts with
	newPlacement func(*table) placement
	meter        meter
	tables       map[uint8]*table // made on first use
}

// New returns an empty TCAM.
func New(c Config) (*TCAM, error) {
	if c.Placement == "" {
		c.Placement = "tailor"
	}
	if c.Profile == nil {
		c.Profile = profiles.Default()
	}
	if c.Capacity == 0 {
		c.Capacity = c.Profile.Capacity
	}
	newPlacement, ok := placements[c.Placement]
	if !ok {
		return nil, fmt.Errorf("unknown placement %q; choose one of %s", c.Placement, strings.Join(Placements(), ", "))
	}
	if c.Capacity < 1 || c.Capacity > MaxCapacity {
		return nil, fmt.Errorf("a TCAM table cannot have %d slots; give a capacity from 1 to %d", c.Capacity, MaxCapacity)
	}
	stride := 1
	if c.Placement == "tailor" {
		stride = firstStride(c.Capacity)
	}
	return &TCAM{
		stride:       stride,
		capacity:     c.Capacity,
		newPlacement: newPlacement,
		meter:        meter{profile: c.Profile, hitless: c.Hitless, onOp: c.OnOp},
		tables:       map[uint8]*table{},
	}, nil
}

// Traits implements [backends.Backend].
func (c *TCAM) Traits() backends.Traits {
	return backends.Traits{Slots: true, Exclusive: true, Capacity: c.capacity}
}

// Stats returns the counts so far.
func (c *TCAM) Stats() Stats {
	s := c.meter.stats
	for _, t := range c.tables {
		s.Rules += t.count
	}
	return s
}

// Load preloads rules at no cost, in the layout that the placement starts from.
// It comes before any other use. The TCAM keeps the rules, but not the slice.
func (c *TCAM) Load(rules []*flow.Rule) error {
	if len(rules) > 0 && len(c.tables) > 0 {
		return errors.New("the TCAM is in use; load its rules once, before the first batch")
	}
	var byTable [256][]*flow.Rule
	for _, r := range rules {
		byTable[r.Table] = append(byTable[r.Table], r)
	}
	for id, rules := range byTable {
		if len(rules) > c.capacity {
			return fmt.Errorf("table %d has %d rules but %d slots; raise the capacity", id, len(rules), c.capacity)
		}
	}
	for id, rules := range byTable {
		if len(rules) > 0 {
			byPriority(rules)
			c.table(uint8(id)).placer.load(rules)
		}
	}
	return nil
}

// Apply implements [backends.Backend]. It rejects an add to a full table. A
// step that changes nothing is skipped, and one whose Old rule the TCAM does
// not hold is a mistake of the caller's, which ends the batch with an error.
func (c *TCAM) Apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	defer recoverMissing(&err)
	for i := 0; i < len(steps); {
		r := subject(steps[i])
		if r == nil {
			i++
			continue
		}
		t := c.table(r.Table)
		n := t.fitting(steps[i:])
		if n == 0 {
			message := fmt.Sprintf("table %d is full at %d rules; delete some or raise the capacity", t.id, t.capacity)
			rejected = append(rejected, backends.Rejection{Step: i, Err: &flow.Error{Code: flow.TableFull, Message: message}})
			i++
			continue
		}
		if err := t.run(ctx, steps[i:i+n]); err != nil {
			return rejected, err
		}
		i += n
	}
	return rejected, nil
}

// missingRule is the panic that unwinds a placement, in the middle of its
// plan, when a step names a rule that the table does not hold.
type missingRule struct{ *flow.Rule }

func recoverMissing(err *error) {
	switch v := recover().(type) {
	case nil:
	case missingRule:
		*err = fmt.Errorf("a step changes a rule that is not in the TCAM: %v", v.Rule)
	default:
		panic(v)
	}
}

func (c *TCAM) table(id uint8) *table {
	t := c.tables[id]
	if t == nil {
		t = newTable(id, c.capacity, c.stride, &c.meter, c.newPlacement)
		c.tables[id] = t
	}
	return t
}

// subject returns the rule that a step installs, or else the one it deletes.
func subject(s backends.Step) *flow.Rule {
	if s.New != nil {
		return s.New
	}
	return s.Old
}

// fitting counts the leading steps that are for this table and do not overfill it.
func (t *table) fitting(steps []backends.Step) int {
	count := t.count
	for i, s := range steps {
		if s.Old == nil {
			count++
		}
		if s.New == nil {
			count--
		}
		if r := subject(s); r == nil || r.Table != t.id || count > t.capacity {
			return i
		}
	}
	return len(steps)
}

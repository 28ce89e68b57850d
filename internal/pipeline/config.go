package pipeline

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"tailor/backends/tcam"
	"tailor/profiles"
	"tailor/transform"
)

// Defaults and limits.
const (
	DefaultScheme = "tailor"
	DefaultBatch  = 1024
	MaxBatch      = 1 << 20
)

// BurstDelay is the longest that a window waits for the rest of a burst.
const BurstDelay = 500 * time.Microsecond

// DefaultReloadWait is how long a wide wipe waits in silence for its rules.
const DefaultReloadWait = time.Second

// A scheme pairs a way to plan with a way to place.
type scheme struct {
	name      string
	method    transform.Method
	placement string
}

var schemes = []scheme{
	{"plain", transform.Arrival, "plain"},
	{"tango", transform.Sort, "plain"},
	{"rt-m", transform.Retype, "plain"},
	{"rt-s", transform.Arrival, "rt-s"},
	{"rt-h", transform.Sort, "rt-s"},
	{"sorted", transform.Arrival, "sorted"},
	{"dp", transform.Arrival, "dp"},
	{"fastrule", transform.Arrival, "fastrule"},
	{"fastup", transform.Arrival, "fastup"},
	{"coptua", transform.Arrival, "coptua"},
	{"tailor", transform.Hitless, "tailor"},
}

// Schemes returns the names of the schemes, the baseline first and tailor last.
// A placement's variants, such as "fastrule-separated", are schemes as well,
// but are not listed.
func Schemes() []string {
	var names []string
	for _, s := range schemes {
		names = append(names, s.name)
	}
	return names
}

// Config says how a pipeline treats its switch. The zero Config has the defaults.
type Config struct {
	Scheme string
	// Final gives up the hitless order for RuleTailor's.
	Final   bool
	Profile *profiles.Profile
	// Capacity is the size of each table. Zero means the profile's.
	Capacity int
	// Batch is the most mods in a window.
	Batch int
	// WholeBatches keeps a window from being closed early to save the switch time.
	WholeBatches bool
	// Exclusive says that nothing else writes to an OpenFlow switch's tables.
	Exclusive bool
	// Renumber lets tailor choose the priorities on a stock switch. It implies Exclusive.
	Renumber bool
	// MergeBarriers lets barriers that are already waiting share one batch.
	MergeBarriers bool
	// ReloadWait is how long a wide wipe waits in silence for its rules. Zero means [DefaultReloadWait].
	ReloadWait time.Duration
	// Observe has a switch only followed: nothing is restored, and its rules are adopted when that ends.
	Observe bool
}

// Check returns a [BadSetting] if a setting is not valid.
func (c Config) Check() error {
	switch _, ok := c.scheme(); {
	case !ok:
		return badf("scheme", "unknown scheme %q; choose one of %s", c.Scheme, strings.Join(Schemes(), ", "))
	case c.Batch < 0 || c.Batch > MaxBatch:
		return badf("batch", "a batch holds 1 to %d mods, not %d", MaxBatch, c.Batch)
	case c.Capacity < 0 || c.Capacity > tcam.MaxCapacity:
		return badf("capacity", "a table holds 1 to %d rules, not %d", tcam.MaxCapacity, c.Capacity)
	}
	return nil
}

// SchemeName returns the name of the scheme, which may be the default.
func (c Config) SchemeName() string { return cmp.Or(c.Scheme, DefaultScheme) }

func (c Config) scheme() (scheme, bool) {
	name := c.SchemeName()
	s := scheme{name, transform.Arrival, name}
	if i := slices.IndexFunc(schemes, func(s scheme) bool { return s.name == name }); i >= 0 {
		s = schemes[i]
	}
	if c.Final && s.method == transform.Hitless {
		s.method = transform.Fold
	}
	return s, slices.Contains(tcam.Placements(), s.placement)
}

// Method returns the scheme's way to plan.
func (c Config) Method() transform.Method {
	s, _ := c.scheme()
	return s.method
}

// Hitless reports whether every packet meets its old rule or its new one while
// a batch is applied.
func (c Config) Hitless() bool {
	s, _ := c.scheme()
	return s.method == transform.Hitless
}

// Folds reports whether all mods on a rule are folded into their net effect.
func (c Config) Folds() bool {
	s, _ := c.scheme()
	return s.method == transform.Hitless || s.method == transform.Fold
}

// Slots says how the scheme fills a TCAM.
func (c Config) Slots() tcam.Config {
	s, _ := c.scheme()
	return tcam.Config{Placement: s.placement, Capacity: c.Capacity, Profile: c.Profile, Hitless: c.Hitless()}
}

// TCAM returns an empty TCAM with the scheme's placement. onOp may be nil.
func (c Config) TCAM(onOp func(tcam.Op)) (*tcam.TCAM, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	slots := c.Slots()
	slots.OnOp = onOp
	return tcam.New(slots)
}

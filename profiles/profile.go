// Package profiles describes how long a switch takes over each kind of
// flow-mod. It holds the cost model, its YAML file format and the built-in
// profiles of some known switches.
//
// All times are in milliseconds.
package profiles

// Version is the version of the file format that this package writes, and the
// latest that it reads.
const Version = 1

// A Profile is the timing model of one kind of switch. Treat it as read-only
// once it is in use: it is shared between goroutines. Only [Parse] checks values
// and fills in defaults, so in Go start from [Default] or [Load].
type Profile struct {
	// Version is that of the file format, [Version].
	Version int `yaml:"version" json:"version"`
	// Name stands for the profile in reports.
	Name string `yaml:"name" json:"name"`
	// Source says where the figures come from.
	Source string `yaml:"source" json:"source"`
	// Capacity is the number of entries that a table holds, or 0 if unknown.
	Capacity int `yaml:"capacity" json:"capacity"`
	// CapacityAtLeast is how many entries a table of unknown capacity was seen to hold.
	CapacityAtLeast int `yaml:"capacity_at_least,omitempty" json:"capacity_at_least,omitempty"`

	Order        Orders       `yaml:"order" json:"order"`
	Cost         Cost         `yaml:"cost_ms" json:"cost_ms"`
	Displacement Displacement `yaml:"displacement" json:"displacement"`

	// Driver is how the switch makes room for a rule, or empty if that is
	// unknown or nothing is displaced. Variant gives its details.
	Driver  Driver  `yaml:"driver,omitempty" json:"driver,omitempty"`
	Variant Variant `yaml:"variant,omitempty" json:"variant,omitzero"`

	// Priorities are those that the switch takes and stores unchanged.
	Priorities Priorities `yaml:"priorities,omitempty" json:"priorities,omitzero"`
	// Tables holds, by number, the tables that differ from the above. Read it through [Profile.ForTable].
	Tables map[uint8]Table `yaml:"tables,omitempty" json:"tables,omitempty"`

	// BarrierLag is how long after a barrier's reply the data plane changes.
	BarrierLag float64 `yaml:"barrier_lag_ms" json:"barrier_lag_ms"`
	// BundlesFaster says that mods finish sooner in a bundle than on their own.
	BundlesFaster bool `yaml:"bundles_faster" json:"bundles_faster"`

	// Assumed lists the keys, such as "cost_ms.delete", whose values nobody measured.
	Assumed []string `yaml:"assumed,omitempty" json:"assumed,omitempty"`
	// Spread is the standard error of each fitted cost, by its key under cost_ms.
	Spread map[string]float64 `yaml:"spread_ms,omitempty" json:"spread_ms,omitempty"`
	// FitError is the median relative error of the model on the timings it was fitted to.
	FitError float64 `yaml:"fit_error,omitempty" json:"fit_error,omitempty"`
}

// Priorities is a range of priorities, both ends included. A Max of 0 means that no limit is known.
type Priorities struct {
	Min uint16 `yaml:"min" json:"min"`
	Max uint16 `yaml:"max" json:"max"`
}

// An Order is a direction of priority in which to send mods.
type Order string

// The orders. Any means that no difference is known.
const (
	Any        Order = "any"
	Ascending  Order = "ascending"
	Descending Order = "descending"
)

// Orders holds the fastest order for each kind of mod.
type Orders struct {
	Add    Order `yaml:"add" json:"add"`
	Modify Order `yaml:"modify" json:"modify"`
	Delete Order `yaml:"delete" json:"delete"`
}

// Cost holds the coefficients of the model. [Profile.AddTime] and its siblings
// combine all but WildcardDelete, Barrier and Bundle, which stand alone.
type Cost struct {
	// The fixed part of each operation. Overwrite is an add with the match and
	// priority of an existing entry.
	Add       float64 `yaml:"add" json:"add"`
	Modify    float64 `yaml:"modify" json:"modify"`
	Overwrite float64 `yaml:"overwrite" json:"overwrite"`
	Delete    float64 `yaml:"delete" json:"delete"`

	// Move is paid by an add for each entry that it displaces.
	Move float64 `yaml:"move" json:"move"`
	// PerField is paid for each match field that a write changes in its slot.
	PerField float64 `yaml:"per_field" json:"per_field"`

	// What the other operations pay for each entry that they displace. A
	// delete displaces entries on a switch that closes the gap.
	ModifyMove    float64 `yaml:"modify_move,omitempty" json:"modify_move,omitempty"`
	OverwriteMove float64 `yaml:"overwrite_move,omitempty" json:"overwrite_move,omitempty"`
	DeleteMove    float64 `yaml:"delete_move" json:"delete_move"`

	// What each operation pays for each other entry in the table, whatever its priority.
	AddPerEntry       float64 `yaml:"add_per_entry,omitempty" json:"add_per_entry,omitempty"`
	ModifyPerEntry    float64 `yaml:"modify_per_entry,omitempty" json:"modify_per_entry,omitempty"`
	OverwritePerEntry float64 `yaml:"overwrite_per_entry,omitempty" json:"overwrite_per_entry,omitempty"`
	DeletePerEntry    float64 `yaml:"delete_per_entry,omitempty" json:"delete_per_entry,omitempty"`

	// WildcardDelete is the cost of each entry that one non-strict delete removes.
	WildcardDelete float64 `yaml:"wildcard_delete" json:"wildcard_delete"`
	// Barrier is the time that an idle switch takes to answer a barrier.
	Barrier float64 `yaml:"barrier,omitempty" json:"barrier,omitempty"`
	// Bundle takes the place of Add inside a bundle. It is 0 if unknown.
	Bundle float64 `yaml:"bundle,omitempty" json:"bundle,omitempty"`
}

// A Kind says which entries an add displaces, by their priority relative to its own.
type Kind string

// The kinds of displacement.
const (
	None   Kind = "none"
	Lower  Kind = "lower"
	Higher Kind = "higher"
	Both   Kind = "both"
)

// Displacement says which entries an operation moves and how the cost grows
// with their number. A zero HigherWeight, Exponent or Step means 1.
type Displacement struct {
	Kind Kind `yaml:"kind" json:"kind"`
	// HigherWeight is, for kind Both, what a higher entry counts beside a lower one.
	HigherWeight float64 `yaml:"higher_weight,omitempty" json:"higher_weight,omitempty"`
	// Exponent makes the cost grow as a power of the number displaced. The
	// costs per move are then those that hold when 100 entries are displaced.
	Exponent float64 `yaml:"exponent,omitempty" json:"exponent,omitempty"`
	// Step makes the cost rise only once every Step displaced entries.
	Step int `yaml:"step,omitempty" json:"step,omitempty"`
}

// Default returns the profile of a TCAM that is kept sorted and packed from
// its top, and takes 0.6 ms over every write and no time to clear a slot.
func Default() *Profile {
	const write = 0.6
	return &Profile{
		Version:      Version,
		Name:         "default",
		Source:       "a model, not a measurement: 0.6 ms for every TCAM write",
		Order:        Orders{Add: Descending, Modify: Any, Delete: Ascending},
		Cost:         Cost{Add: write, Modify: write, Overwrite: write, Move: write, DeleteMove: write},
		Displacement: Displacement{Kind: Lower},
		Driver:       Shift,
		Assumed:      []string{"driver"},
	}
}

package plan

import (
	"context"
	"errors"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// SavedTable returns a device that holds a table, and can only be read. The profile may be nil.
func SavedTable(table *flow.Table, profile *profiles.Profile) device.Device {
	t := savedTable{profile: profile}
	for r := range table.All() {
		t.entries = append(t.entries, device.Entry{Rule: r})
	}
	return t
}

type savedTable struct {
	device.NoOpenFlow
	device.InMemory
	entries []device.Entry
	profile *profiles.Profile
}

func (savedTable) Traits() backends.Traits { return backends.Traits{} }
func (savedTable) Work() device.Work       { return device.Work{} }

// Info names a version in which a rule shows all its flags and its importance.
func (t savedTable) Info() device.Info {
	return device.Info{Profile: t.profile, Versions: []ofp.Version{ofp.V14}}
}

func (t savedTable) Rules(context.Context, ...*flow.Mod) ([]device.Entry, error) {
	return t.entries, nil
}

func (savedTable) Apply(context.Context, []backends.Step) ([]backends.Rejection, error) {
	return nil, errors.ErrUnsupported
}

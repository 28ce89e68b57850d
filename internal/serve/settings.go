package serve

import (
	"cmp"
	"errors"
	"time"

	"tailor/internal/pipeline"
	"tailor/profiles"
)

// Settings say how a switch's mods are planned.
type Settings struct {
	Plan          pipeline.Settings `yaml:",inline" embed:""`
	Exclusive     *bool             `yaml:"exclusive" env:"TAILOR_EXCLUSIVE" negatable:"" help:"Nothing else writes to the switch: skip mods that change nothing, and remove strange rules at recovery."`
	Renumber      *bool             `yaml:"renumber" env:"TAILOR_RENUMBER" negatable:"" help:"Choose the priorities on the switch, so that it moves few entries. Implies --exclusive."`
	MergeBarriers *bool             `yaml:"merge_barriers" env:"TAILOR_MERGE_BARRIERS" negatable:"" help:"Let barriers that are already waiting share a batch."`
	Observe       *bool             `yaml:"observe" env:"TAILOR_OBSERVE" negatable:"" help:"Pass everything through unchanged, and only work out what the other options would do."`
	ReloadWait    time.Duration     `yaml:"reload_wait" env:"TAILOR_RELOAD_WAIT" placeholder:"TIME" help:"How long a wide wipe waits in silence for its rules (default 1s)."`
}

// over returns s with its gaps filled from base.
func (s Settings) over(base Settings) Settings {
	return Settings{
		Plan: s.Plan.Over(base.Plan), Exclusive: cmp.Or(s.Exclusive, base.Exclusive), Renumber: cmp.Or(s.Renumber, base.Renumber),
		MergeBarriers: cmp.Or(s.MergeBarriers, base.MergeBarriers), ReloadWait: cmp.Or(s.ReloadWait, base.ReloadWait),
		Observe: cmp.Or(s.Observe, base.Observe),
	}
}

// resolve checks the settings and returns them as the pipeline takes them.
// The profile is nil if none is named.
func (s Settings) resolve(cache profileCache) (pipeline.Config, *badSetting) {
	c, err := s.Plan.Config(cache.load)
	if bad, ok := errors.AsType[pipeline.BadSetting](err); ok {
		return c, &badSetting{[]string{bad.Key}, bad}
	}
	if s.ReloadWait != 0 && (s.ReloadWait < time.Millisecond || s.ReloadWait > time.Minute) {
		return c, badf("reload_wait", "a reload wait of %s is out of range: give 1ms to 1m", s.ReloadWait)
	}
	c.ReloadWait = s.ReloadWait
	on := func(setting *bool) bool { return setting != nil && *setting }
	c.Exclusive, c.Renumber, c.MergeBarriers = on(s.Exclusive), on(s.Renumber), on(s.MergeBarriers)
	c.Observe = on(s.Observe)
	return c, nil
}

// profileCache holds the profiles by name, so that switches share them.
type profileCache map[string]*profiles.Profile

func (c profileCache) load(name string) (_ *profiles.Profile, err error) {
	if c[name] == nil {
		c[name], err = profiles.Load(name)
	}
	return c[name], err
}

package pipeline

import (
	"cmp"
	"fmt"
	"strings"

	"tailor/profiles"
)

// Settings are a [Config] as users write it. The tags make them the flags of
// every command that runs a pipeline, and keys of serve's file. A zero field
// was not given.
type Settings struct {
	Scheme      string `yaml:"scheme" env:"TAILOR_SCHEME" placeholder:"NAME" help:"How to order and place mods: plain, tango, rt-m, rt-s, rt-h, sorted, dp, fastrule (with the variants in docs/research/schemes.md), fastup, coptua or tailor (the default)."`
	Consistency string `yaml:"consistency" env:"TAILOR_CONSISTENCY" placeholder:"hitless|final" help:"With hitless (the default), every packet meets its old rule or its new one. With final, only the result is promised."`
	Profile     string `yaml:"profile" env:"TAILOR_PROFILE" placeholder:"NAME|FILE" help:"The switch's cost model (see tailor profiles). A real switch's own description chooses the default."`
	Capacity    int    `yaml:"capacity" env:"TAILOR_CAPACITY" placeholder:"N" help:"Slots in each table (default: the profile's, if it has one)."`
	Batch       int    `yaml:"batch" env:"TAILOR_BATCH" placeholder:"N" help:"Most mods in a window (default 1024); 1 means no batching."`
}

// Over returns s with its gaps filled from base.
func (s Settings) Over(base Settings) Settings {
	return Settings{
		Scheme: cmp.Or(s.Scheme, base.Scheme), Consistency: cmp.Or(s.Consistency, base.Consistency),
		Profile: cmp.Or(s.Profile, base.Profile), Capacity: cmp.Or(s.Capacity, base.Capacity), Batch: cmp.Or(s.Batch, base.Batch),
	}
}

// A BadSetting is a mistake, and the key of the setting that has it.
type BadSetting struct {
	Key string
	error
}

func badf(key, format string, args ...any) error { return BadSetting{key, fmt.Errorf(format, args...)} }

// Config checks the settings, and calls load if they name a profile. Its error
// is a [BadSetting].
func (s Settings) Config(load func(string) (*profiles.Profile, error)) (c Config, err error) {
	consistency := strings.ToLower(cmp.Or(s.Consistency, "hitless"))
	c = Config{Scheme: strings.ToLower(s.Scheme), Final: consistency == "final", Capacity: s.Capacity, Batch: s.Batch}
	if consistency != "hitless" && !c.Final {
		return c, badf("consistency", "consistency is hitless or final, not %q", s.Consistency)
	}
	if s.Profile != "" {
		if c.Profile, err = load(s.Profile); err != nil {
			return c, BadSetting{"profile", err}
		}
	}
	return c, c.Check()
}

package serve

import (
	"tailor/internal/pipeline"
	"tailor/profiles"
)

const (
	tcamAddress = "tcam"
	// DefaultCapacity is the size of a TCAM's tables if nothing else gives one.
	DefaultCapacity = 1 << 17
)

// profileCache holds the profiles by name, so that switches share them.
type profileCache map[string]*profiles.Profile

// resolve checks the settings and returns them as the pipeline takes them.
// The profile is nil if none is named.
func (s Settings) resolve(cache profileCache) (pipeline.Config, *badSetting) {
	c := pipeline.Config{
		Scheme: s.Scheme, Final: s.Consistency == "final", Capacity: s.Capacity, Batch: s.Batch,
		Exclusive: s.Exclusive != nil && *s.Exclusive, MergeBarriers: s.MergeBarriers != nil && *s.MergeBarriers,
	}
	if s.Consistency != "" && s.Consistency != "hitless" && !c.Final {
		return c, badf("consistency", "consistency is hitless or final, not %q", s.Consistency)
	}
	for key, alone := range map[string]pipeline.Config{"scheme": {Scheme: s.Scheme}, "capacity": {Capacity: s.Capacity}, "batch": {Batch: s.Batch}} {
		if err := alone.Check(); err != nil {
			return c, badf(key, "%w", err)
		}
	}
	if s.Profile != "" && cache[s.Profile] == nil {
		p, err := profiles.Load(s.Profile)
		if err != nil {
			return c, badf("profile", "%w", err)
		}
		cache[s.Profile] = p
	}
	c.Profile = cache[s.Profile]
	return c, nil
}

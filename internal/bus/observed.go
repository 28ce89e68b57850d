package bus

import (
	"fmt"
	"strings"
)

// Observed is what the options of an observed switch would have done, since serve started.
type Observed struct {
	// Of Mods flow-mods, tailor would have made WouldSend.
	Mods      int `json:"mods"`
	WouldSend int `json:"would_send"`
	// DirectMS and WouldMS are the times that the profile gives the switch for each.
	DirectMS float64 `json:"direct_ms"`
	WouldMS  float64 `json:"would_ms"`
	// ProfileMeasured says that all of the profile was measured. If only part was, Assumed has the other keys.
	ProfileMeasured bool     `json:"profile_measured"`
	Assumed         []string `json:"assumed,omitempty"`
	// Unsafe has the reasons not to go live with these options.
	Unsafe []string `json:"unsafe,omitempty"`
}

// Summary says it in a sentence, but for Unsafe.
func (o *Observed) Summary(profile string) string {
	if profile == "" {
		return "observing; the switch has not been met yet"
	}
	basis := "assumed, not measured"
	if o.ProfileMeasured {
		basis = "measured"
	} else if len(o.Assumed) > 0 {
		basis = "partly assumed: " + strings.Join(o.Assumed, ", ")
	}
	return fmt.Sprintf("observing; of %d mods, %d would have been sent, in %.1f ms against %.1f ms (modelled; profile %s is %s)",
		o.Mods, o.WouldSend, o.WouldMS, o.DirectMS, profile, basis)
}

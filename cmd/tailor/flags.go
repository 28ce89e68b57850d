package main

import (
	"fmt"

	"tailor/internal/pipeline"
	"tailor/profiles"
)

// planFlags are the flags of every command that runs a pipeline. An empty or
// zero flag was not given.
type planFlags struct {
	Scheme      string `placeholder:"NAME" help:"How to order and place mods: plain, tango, rt-m, rt-s, rt-h, sorted, dp, fastrule, fastup, coptua or tailor (the default)."`
	Consistency string `placeholder:"hitless|final" help:"With hitless (the default), every packet meets its old rule or its new one. With final, only the result is promised."`
	Profile     string `placeholder:"NAME|FILE" help:"The switch's cost model (see tailor profiles)."`
	Capacity    int    `placeholder:"N" help:"Slots in each table."`
	Batch       int    `placeholder:"N" help:"Most mods in a window (default 1024); 1 means no batching."`
}

func (f planFlags) config() (pipeline.Config, error) {
	c := pipeline.Config{Scheme: f.Scheme, Final: f.Consistency == "final", Capacity: f.Capacity, Batch: f.Batch}
	if f.Consistency != "" && f.Consistency != "hitless" && !c.Final {
		return c, fmt.Errorf("--consistency is hitless or final, not %q", f.Consistency)
	}
	if f.Profile != "" {
		var err error
		if c.Profile, err = profiles.Load(f.Profile); err != nil {
			return c, err
		}
	}
	return c, c.Check()
}

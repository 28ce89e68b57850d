package tailor_test

import (
	"context"
	"fmt"
	"log"

	"tailor"
	"tailor/backends"
	"tailor/flow"
)

// printer is a backend that prints what it is sent, and refuses to flood.
type printer struct{}

func (printer) Traits() backends.Traits { return backends.Traits{} }

func (printer) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i, step := range steps {
		fmt.Println(step.Mod)
		if step.Mod.Actions.String() == "FLOOD" {
			rejected = append(rejected, backends.Rejection{Step: i, Err: &flow.Error{Code: "bad_action", Message: "no flooding"}})
		}
	}
	return rejected, nil
}

func Example() {
	var mods []flow.Mod
	for _, line := range []string{
		"priority=1,ip actions=output:1",
		"priority=2,tcp actions=flood",
		"modify_strict priority=1,ip actions=output:2",
	} {
		mod, err := flow.ParseMod(line)
		if err != nil {
			log.Fatal(err)
		}
		mods = append(mods, mod)
	}

	p, err := tailor.New(printer{}, nil, tailor.Options{})
	if err != nil {
		log.Fatal(err)
	}
	rejections, err := p.Apply(context.Background(), mods)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(rejections)
	// Output:
	// add priority=2,tcp actions=FLOOD
	// add priority=1,ip actions=output:2
	// [<nil> no flooding <nil>]
}

package openflow_test

import (
	"context"
	"fmt"
	"log"

	"tailor/backends"
	"tailor/backends/openflow"
	"tailor/flow"
	"tailor/internal/emulator"
	"tailor/internal/pipeline"
)

func Example() {
	address, stop := smallSwitch()
	defer stop()

	ctx := context.Background()
	endpoint, err := openflow.Open(address, nil)
	if err != nil {
		log.Panic(err)
	}
	defer endpoint.Close()
	sw, err := endpoint.Connect(ctx, openflow.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer sw.Close()

	web, _ := flow.ParseMod("priority=20,tcp,tp_dst=80,actions=output:1")
	rest, _ := flow.ParseMod("priority=10,ip,actions=drop")
	rejected, err := sw.Apply(ctx, []backends.Step{{Mod: &web}, {Mod: &rest, Wait: true}})
	if err != nil {
		log.Panic(err)
	}
	rules, _ := sw.Rules(ctx)
	fmt.Println(rules)
	fmt.Println("step", rejected[0].Step, rejected[0].Err.Code)
	// Output:
	// [priority=20,tcp,tp_dst=80 actions=output:1]
	// step 1 table_full
}

// smallSwitch starts a switch with room for one rule.
func smallSwitch() (address string, stop func()) {
	sw, err := emulator.New(emulator.Config{Config: pipeline.Config{Scheme: "plain", Capacity: 1}})
	if err == nil {
		address, err = sw.Listen("ptcp:0", nil)
	}
	if err != nil {
		log.Panic(err)
	}
	return address, func() { _ = sw.Close() }
}

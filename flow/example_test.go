package flow_test

import (
	"fmt"

	"tailor/flow"
)

func Example() {
	var table flow.Table
	for _, line := range []string{
		"priority=1,ip actions=drop",
		"priority=9,tcp,tp_dst=80 actions=output:1",
		"priority=9,udp,tp_dst=53 actions=output:2",
		"delete udp",
		"nw_dst=10.0.0.1 actions=output:3",
	} {
		mod, err := flow.ParseMod(line)
		if err == nil {
			err = table.Apply(&mod)
		}
		if err != nil {
			fmt.Println(err)
		}
	}
	for _, rule := range table.Sorted() {
		fmt.Println(rule)
	}
	// Output:
	// nw_dst needs "ip" or "arp" in the same match
	// priority=9,tcp,tp_dst=80 actions=output:1
	// priority=1,ip actions=drop
}

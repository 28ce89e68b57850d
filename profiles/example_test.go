package profiles_test

import (
	"fmt"
	"log"

	"tailor/profiles"
)

func Example() {
	p, err := profiles.Load("ibm-g8264")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("above 500 rules: %.1f ms\n", p.AddTime(profiles.Position{Lower: 500}, 2))
	fmt.Printf("below 500 rules: %.1f ms\n", p.AddTime(profiles.Position{Higher: 500}, 2))
	fmt.Println("so adds go in", p.Order.Add, "priority")
	// Output:
	// above 500 rules: 90.6 ms
	// below 500 rules: 1.1 ms
	// so adds go in descending priority
}

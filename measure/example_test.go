package measure_test

import (
	"fmt"
	"log"
	"strings"

	"tailor/measure"
)

func ExampleFitCSV() {
	const timings = `order,rules,total_ms
ascending,100,595
ascending,200,2190
ascending,400,8380
descending,100,100
descending,200,200
descending,400,400`
	results, err := measure.FitCSV("lab.csv", strings.NewReader(timings), measure.FitOptions{})
	if err != nil {
		log.Fatal(err)
	}
	p := results[0].Profile
	fmt.Printf("an add takes %g ms, and %g more for each %s entry: add in %s order\n",
		p.Cost.Add, p.Cost.Move, p.Displacement.Kind, p.Order.Add)
	// Output: an add takes 1 ms, and 0.1 more for each lower entry: add in descending order
}

package measure

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

func fitPublished(t *testing.T, o FitOptions) []*Result {
	t.Helper()
	data, err := os.ReadFile(testenv.Data(t, "hardware", "bursts.csv"))
	if err != nil {
		t.Fatal(err)
	}
	results, err := FitCSV("bursts.csv", bytes.NewReader(data), o)
	if err != nil {
		t.Fatal(err)
	}
	return results
}

func heldBackErrors(r *Result) (errors []float64) {
	for _, s := range r.heldBack {
		errors = append(errors, math.Abs(s.modelled(r.Profile)/s.ms-1))
	}
	return errors
}

func TestHeldBackHardwareBursts(t *testing.T) {
	var misses []float64
	for _, r := range fitPublished(t, FitOptions{HoldBack: true}) {
		errors := heldBackErrors(r)
		t.Logf("%s: errors %.3f", r.Profile.Name, errors)
		if r.Profile.Name != "hp-procurve" {
			misses = append(misses, errors...)
		} else if r.Profile.Displacement.Exponent <= 1 || slices.Max(errors) > 0.35 {
			t.Errorf("HP: %+v, errors %.3f; a quadratic is 59%% short", r.Profile.Displacement, errors)
		}
	}
	if len(misses) != 5 || median(misses) >= 0.10 || slices.Max(misses) > 0.35 {
		t.Errorf("errors %.3f, want five with a median under 0.10 and none over 0.35", misses)
	}
}

func TestBuiltinsAreTheFitOfThePublishedBursts(t *testing.T) {
	for _, r := range fitPublished(t, FitOptions{}) {
		builtin, err := profiles.Load(r.Profile.Name)
		if err != nil {
			t.Fatal(err)
		}
		if builtin.Order.Add != r.Profile.Order.Add {
			t.Errorf("%s adds in %s order, and its fit in %s", builtin.Name, builtin.Order.Add, r.Profile.Order.Add)
		}
		for _, s := range r.samples {
			if got, want := s.modelled(builtin), s.modelled(r.Profile); math.Abs(got/want-1) > 0.02 {
				t.Errorf("%s, %d %s: %.0f ms, and its fit %.0f", builtin.Name, s.rules, s.order, got, want)
			}
		}
	}
}

// record writes the timings of a switch, each off by a normal error of relative size noise.
func record(p *profiles.Profile, noise float64, rng *rand.Rand) string {
	text := "switch,order,rules,total_ms\n"
	for _, order := range []profiles.Order{same, profiles.Ascending, profiles.Descending} {
		for _, n := range []int{10, 20, 50, 100, 200, 300, 400, 500, 700, 1000} {
			burst := burstOfAdds(order, n, 0)
			text += fmt.Sprintf("made-up,%s,%d,%.4f\n", order, n, burst.modelled(p)*(1+noise*rng.NormFloat64()))
		}
	}
	return text
}

func TestRecordedTimingsOfUnseenSwitches(t *testing.T) {
	var misses []float64
	for seed := range *seeds {
		for name, shape := range shapes {
			rng := rand.New(rand.NewPCG(seed, 1))
			hidden := hiddenProfile(shape, rng)
			results, err := FitCSV("t.csv", strings.NewReader(record(hidden, 0.03, rng)), FitOptions{HoldBack: true})
			if err != nil {
				t.Fatal(err)
			}
			if got := results[0].Profile; got.Order.Add != hidden.Order.Add {
				t.Errorf("%s, seed %d: adds go in %s order, want %s", name, seed, got.Order.Add, hidden.Order.Add)
			}
			misses = append(misses, heldBackErrors(results[0])...)
		}
	}
	t.Logf("%d held-back bursts: median error %.3f, worst %.3f", len(misses), median(misses), slices.Max(misses))
	if median(misses) >= 0.10 || slices.Max(misses) > 0.35 {
		t.Errorf("median error %.3f, worst %.3f", median(misses), slices.Max(misses))
	}
}

// The model cannot say why a switch would modify faster in one order, but the timings can show it.
func TestOrderFromTimingsAlone(t *testing.T) {
	for _, c := range []struct {
		descending, noise float64
		want              profiles.Order
	}{
		{1.4, 0.05, profiles.Ascending},
		{0.7, 0.05, profiles.Descending},
		{1.04, 0, profiles.Any},
		{1.15, 0.4, profiles.Any},
	} {
		var r Result
		rng := rand.New(rand.NewPCG(1, 1))
		for range 12 {
			for i, order := range []profiles.Order{profiles.Ascending, profiles.Descending} {
				ms := []float64{1, c.descending}[i] * math.Exp(c.noise*rng.NormFloat64())
				r.samples = append(r.samples, sample{series: series{op: modify, order: order}, rules: 50, ms: ms})
			}
		}
		if got := r.faster(modify); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

const plainCSV = "switch,order,rules,total_ms\nlab,same,10,10.5\nlab,Ascending,20,1200\n"

func TestCSVAsPeopleSaveIt(t *testing.T) {
	want, err := readCSV("t.csv", []byte(plainCSV), "")
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{
		"Timings of May\n\nSwitch;Order;Rules;Total ms\nlab;same;10;10,5\n;;;\nlab;ascending;20;1200\n",
		"order;rules;total_ms\nsame;10;10,5 ms\nascending;20;1.200,0\n",
		"order;rules;total_ms\nsame;10;10.5ms\nascending;20;1,200.00\n",
		"order;rules;total_ms\nsame;10;10,5\nascending;20;1 200\n",
		"sep=;\nswitch;order;rules;total_ms\nlab;same;10;10.5\nlab;ascending;20;1200\n",
		"total_ms\tnote\trules\torder\n10.5\t\t10\tequal\n# again\n1.2e3\tcold\t20.0\tascending\n",
		"\"switch\", \"order\", \"rules\", \"total_ms\"\n\"lab\", same , 10, 10.5,\nlab, ascending, 20, 1200,\n",
	} {
		if got, err := readCSV("t.csv", []byte(text), "lab"); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q was misread: %v", text, err)
		}
	}
}

func TestCSVRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                                     `t.csv:1: no column is called "order"`,
		"order,rules,total_s\nsame,1,1":        `t.csv:1: no column is called "total_ms"`,
		"order,rules,rules,total_ms":           `t.csv:1: the header has two columns called "rules"`,
		"order,rules,total_ms\n":               "t.csv: there are no timings",
		plainCSV:                               `t.csv: a fit needs bursts of 3 different sizes, and switch "lab" has 2`,
		plainCSV + "lab,asending,5,5":          `t.csv:4: order cannot be "asending"; did you mean "ascending"?`,
		"title\n" + plainCSV + "lab,same,5,-5": "t.csv:5: total_ms must be a positive number",
		plainCSV + "lab,same,5,NaN":            "t.csv:4: total_ms must be a positive number",
		plainCSV + "lab,same,5":                "t.csv:4: total_ms must be a positive number",
		plainCSV + "lab,same,5,1,200":          "t.csv:4: the row has 5 values",
		plainCSV + `lab,same,5,"1,200"`:        `t.csv:4: total_ms "1,200" could hold thousands or decimals`,
		"order;rules;total_ms\nsame;5;1.200":   `t.csv:2: total_ms "1.200" could hold thousands or decimals`,
		plainCSV + "lab,same,2000000000,5":     "t.csv:4: rules must be a whole number from 1 to",
		"order,rules,total_ms\nsame,1,1e6\nsame,2,2e6\nsame,3,3e6": `t.csv: switch "t" is too slow for a profile (cost_ms.add is 1000000`,
		plainCSV + ",same,5,5":                   "t.csv:4: the row names no switch",
		plainCSV + "lab,same,5,\"5\nlab,same,5,": `t.csv:4: extraneous or missing "`,
	} {
		if _, err := FitCSV("t.csv", strings.NewReader(text), FitOptions{}); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

// Whatever is fitted must be a profile that loads again.
func FuzzFitCSV(f *testing.F) {
	f.Add(plainCSV + "lab,descending,30,31\nlab,ascending,40,5000\n")
	f.Add("order,rules,total_ms\nsame,1,1e9\nsame,2,1e-9\nsame,3,1e9\n")
	f.Fuzz(func(t *testing.T, text string) {
		results, _ := FitCSV("t.csv", strings.NewReader(text), FitOptions{})
		for _, r := range results {
			checkOutputs(t, r)
		}
	})
}

package simulation

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/testing/testenv"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed")
	seedCount = flag.Uint64("seeds", 0, "how many seeds to run; 0 is a short run")
	onlyMode  = flag.String("mode", "", "keep to one of plain, exclusive, renumber and unbatched")
	without   = flag.String("without", "", "features to leave out, such as faults,limits; see chances")
	shown     = flag.Int("show", 1, "how many failures of each kind to shrink and print")
	showSteps = flag.Bool("steps", false, "print what the switch is sent in each failing scenario")
)

const shortRun = 500 // seeds

func TestRandom(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // little is live, so the collector would run all the time
	if *onlyMode != "" && !slices.Contains(modes, *onlyMode) {
		t.Fatalf("-mode is one of %v", modes)
	}
	seeds := *seedCount
	if seeds == 0 && (testing.Short() || testenv.Race) {
		seeds = shortRun / 4
	} else if seeds == 0 {
		seeds = shortRun
	}
	var counts tally
	failed, began := map[string][]uint64{}, time.Now()
	for seed := *firstSeed; seed < *firstSeed+seeds; seed++ {
		sc := generate(seed, *onlyMode, strings.Split(*without, ","))
		f := run(sc, &counts, nil)
		if f == nil {
			continue
		}
		failed[f.kind] = append(failed[f.kind], seed)
		if len(failed[f.kind]) <= *shown {
			t.Errorf("seed %d: %s", seed, explain(sc, f))
		}
	}
	for _, kind := range slices.Sorted(maps.Keys(failed)) {
		t.Errorf("%s: %d seeds, from %v", kind, len(failed[kind]), failed[kind][:min(len(failed[kind]), 10)])
	}
	t.Logf("%d seeds, %d mods, %d faults, %d instructions, %d whole reloads, %d states excused by a fallback; %.1f million mods a minute of real time",
		seeds, counts.mods, counts.faults, counts.instructions, counts.wholeReloads, counts.excused, float64(counts.mods)/1e6/time.Since(began).Minutes())
}

// explain shrinks a failure, and returns it with its scenario.
func explain(sc *scenario, f *failure) string {
	sc = shrink(sc, func(candidate *scenario) bool {
		again := run(candidate, new(tally), nil)
		if again == nil || again.kind != f.kind {
			return false
		}
		f = again
		return true
	})
	if *showSteps {
		return f.String() + "\n" + sc.String() + "\nstep by step:\n" + transcript(sc)
	}
	return f.String() + "\n" + sc.String()
}

func transcript(sc *scenario) string {
	var text strings.Builder
	run(sc, new(tally), func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) })
	return text.String()
}

func TestScenarios(t *testing.T) {
	paths, _ := filepath.Glob("testdata/scenarios/*.txt")
	if len(paths) == 0 {
		t.Fatal("no scenarios")
	}
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			sc, err := parseScenario(string(text))
			if err != nil {
				t.Fatalf("%s: %v", path, err)
			}
			f := run(sc, new(tally), nil)
			if f != nil && *showSteps {
				t.Errorf("%v\n%s", f, transcript(sc))
			} else if f != nil {
				t.Error(f)
			}
		})
	}
}

// A printed scenario must be the one that ran.
func FuzzScenarioText(f *testing.F) {
	for seed := range uint64(10) {
		f.Add(generate(seed, "", nil).String())
	}
	f.Fuzz(func(t *testing.T, text string) {
		sc, err := parseScenario(text)
		if err != nil {
			return
		}
		again, err := parseScenario(sc.String())
		if err != nil || !reflect.DeepEqual(sc, again) {
			t.Fatalf("%q is read back otherwise: %v", sc, err)
		}
	})
}

func TestScenarioText(t *testing.T) {
	for seed := range uint64(30) {
		sc := generate(seed, "", nil)
		again, err := parseScenario(sc.String())
		if err != nil || !reflect.DeepEqual(sc, again) {
			t.Fatalf("seed %d is read back otherwise: %v", seed, err)
		}
	}
}

package tc

import (
	"math/rand/v2"
	"os/exec"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/flowtest"
)

func TestKernelBehindApply(t *testing.T) {
	lab, rng := newLab(t), rand.New(rand.NewPCG(1, 6))
	run := func(text string, args ...string) (string, error) {
		cmd := exec.Command("tailor", append(args, "-", "--switch="+labAddress)...)
		cmd.Stdin = strings.NewReader(text)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	text, want := "", new(flow.Table)
	for range 2 {
		more := randomTrace(rng, 30)
		text += more
		for _, m := range flowtest.Mods(more) {
			must.Do(want.Apply(m))
		}
		for _, args := range [][]string{{"apply"}, {"plan", "--check"}} {
			if out, err := run(text, args...); err != nil {
				t.Fatalf("%s: %v\n%s", args, err, out)
			}
		}
		lab.check(want, packetsFor(rng, want, 100))
	}
	if out, _ := run("priority=9 actions=drop\npriority=1,ip actions=dec_ttl\n", "apply"); !strings.Contains(out, "cannot hold a rule") {
		t.Errorf("a rule that tc cannot say must refuse the file:\n%s", out)
	}
	lab.check(want, packetsFor(rng, want, 100))
}

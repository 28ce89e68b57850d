package flow

import (
	"os/exec"
	"strings"
	"testing"

	"tailor/internal/testenv"
)

// Open vSwitch must take our text for what it was parsed from, and we its.
func TestSpellingsAgainstOpenVSwitch(t *testing.T) {
	ofctl := testenv.Program(t, "ovs-ofctl")
	printed := func(match string) string {
		out, err := exec.Command(ofctl, "-O", "OpenFlow13", "parse-flow", match+" actions=drop").CombinedOutput()
		_, rule, found := strings.Cut(string(out), ": ADD ")
		if err != nil || !found {
			t.Fatalf("%s: %v\n%s", match, err, out)
		}
		return rule
	}
	for _, s := range spellings {
		theirs := printed(s[0])
		if ours := printed(s[1]); ours != theirs || mustMod(t, theirs).Match != mustMatch(t, s[0]) {
			t.Errorf("%q is %q to Open vSwitch, and our %q is %q", s[0], theirs, s[1], ours)
		}
	}
}

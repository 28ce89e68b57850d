package profiles

import (
	"embed"
	"strings"
)

//go:embed builtin/*.yaml
var builtinFiles embed.FS

// builtins lists the files, and how a switch's description gives each away:
// by a word in it, and by the OpenFlow version where the firmware matters.
var builtins = []struct {
	name        string
	word        string
	wireVersion uint8 // 0 for any
}{
	{"broadcom-956846k-of10", "56846", 1},
	{"broadcom-956846k-of13", "56846", 0},
	{"hp-procurve", "procurve", 0},
	{"ibm-g8264", "g8264", 0},
	{"intel-fm6000", "fm6000", 0},
	{"linux-tc", "linux tc", 0},
	{"open-vswitch", "open vswitch", 0},
}

// Names returns the names of the built-in profiles, "default" first. Later
// releases may add to them, and may correct their figures.
func Names() []string {
	names := []string{"default"}
	for _, b := range builtins {
		names = append(names, b.name)
	}
	return names
}

// ForSwitch returns the built-in profile for a switch that describes itself
// with these strings and speaks this OpenFlow version (1 for 1.0, 4 for 1.3).
// If none fits, it returns the default profile and false.
func ForSwitch(manufacturer, hardware, software string, wireVersion uint8) (*Profile, bool) {
	description := strings.ToLower(manufacturer + "\n" + hardware + "\n" + software)
	for _, b := range builtins {
		text := description
		if b.name == "open-vswitch" {
			// Many hardware switches run Open vSwitch as their agent, and say so
			// under software. Their timing is that of their TCAM.
			text = strings.ToLower(hardware)
		}
		if strings.Contains(text, b.word) && (b.wireVersion == 0 || b.wireVersion == wireVersion) {
			return builtin(b.name), true
		}
	}
	return Default(), false
}

// builtin panics on a broken file, which the package's tests rule out.
func builtin(name string) *Profile {
	if name == "default" {
		return Default()
	}
	file := "builtin/" + name + ".yaml"
	data, err := builtinFiles.ReadFile(file)
	if err != nil {
		panic(err)
	}
	p, err := Parse(file, data)
	if err != nil {
		panic(err)
	}
	return p
}

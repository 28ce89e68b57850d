package main

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

var (
	fencedBlock  = regexp.MustCompile("(?s)```.*?```")
	link         = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading      = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor  = regexp.MustCompile(`[^a-z0-9_ -]`)
	typedCommand = regexp.MustCompile(`(?m)^[$#] (?:sudo )?tailor ([^|&>#\n]*)`)
	quotedFlag   = regexp.MustCompile("`(?:tailor )?(?:[a-z]+ )?--([a-z-]+)")
	wayIn        = regexp.MustCompile("(?m)^\\|[^|]*\\| `(tailor [^`]* [A-Z]{4,}[^`]*)` \\|")
)

// manual returns the text of each page, by its path from the repository's root.
func manual() map[string]string {
	root := os.DirFS(testenv.Root())
	pages := map[string]string{}
	for _, pattern := range []string{"README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*/*.md"} {
		for _, name := range must.Get(fs.Glob(root, pattern)) {
			pages[name] = string(must.Get(fs.ReadFile(root, name)))
		}
	}
	return pages
}

func prose(page string) string { return fencedBlock.ReplaceAllString(page, "") }

// hasAnchor reports whether a page has a heading to which GitHub gives that anchor.
func hasAnchor(page, anchor string) bool {
	for _, h := range heading.FindAllStringSubmatch(prose(page), -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestManualLinks(t *testing.T) {
	pages, inReadme := manual(), map[string]bool{"README.md": true}
	for name, page := range pages {
		for _, l := range link.FindAllStringSubmatch(prose(page), -1) {
			if strings.Contains(l[1], "://") {
				continue
			}
			file, anchor, _ := strings.Cut(l[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			inReadme[target] = inReadme[target] || name == "README.md"
			if _, err := fs.Stat(os.DirFS(testenv.Root()), target); err != nil {
				t.Errorf("%s links to %s: %v", name, l[1], err)
			} else if anchor != "" && !hasAnchor(pages[target], anchor) {
				t.Errorf("%s links to %s, which has no such heading", name, l[1])
			}
		}
	}
	for name := range pages {
		if !inReadme[name] {
			t.Errorf("the README does not lead to %s", name)
		}
	}
}

// The commands of a console block need a real network, so they are only parsed.
func TestManualCommandsParse(t *testing.T) {
	for name, page := range manual() {
		for _, command := range typedCommand.FindAllStringSubmatch(strings.ReplaceAll(page, "\\\n", ""), -1) {
			if _, err := kong.Must(new(cli)).Parse(strings.Fields(command[1])); err != nil {
				t.Errorf("%s: tailor %s: %v", name, command[1], err)
			}
		}
	}
}

func TestManualNamesRealFlags(t *testing.T) {
	known := map[string]bool{"help": true, "strict": true, "no-names": true} // the last two are ovs-ofctl's
	for _, command := range kong.Must(new(cli)).Model.Leaves(true) {
		for _, flag := range command.Flags {
			known[flag.Name] = true
		}
	}
	for name, page := range manual() {
		for _, flag := range quotedFlag.FindAllStringSubmatch(prose(page), -1) {
			if !known[flag[1]] {
				t.Errorf("%s: no command has the flag --%s", name, flag[1])
			}
		}
	}
}

func TestReadmeDemo(t *testing.T) {
	t.Parallel()
	if _, out := runGuide(t, "../README.md"); !strings.Contains(out, "modelled") {
		t.Errorf("the demo does not say that it is modelled:\n%s", out)
	}
}

func TestReadmeWaysIn(t *testing.T) {
	t.Parallel()
	ways := wayIn.FindAllStringSubmatch(manual()["README.md"], -1)
	if len(ways) != 3 {
		t.Fatalf("the README has %d ways in, want 3", len(ways))
	}
	apply, serve, replay := ways[0][1], ways[1][1], ways[2][1]
	script := `
echo 'priority=9,ip actions=drop' > rules.flows
tailor emulate --listen punix:switch.sock &
until [ -S switch.sock ]; do sleep 0.1; done
` + strings.ReplaceAll(apply, "ADDRESS", "unix:switch.sock") + `
tailor plan rules.flows --switch unix:switch.sock --check
` + strings.NewReplacer("ADDRESS", "unix:controller.sock", "tailor serve", "tailor serve --listen 127.0.0.1:4222").Replace(serve) + ` &
until tailor status; do kill -0 $!; done
` + replay
	_, out := runScript(t, "README.md", strings.ReplaceAll(script, "FILE", "rules.flows"))
	if want := "stock+renumber"; !strings.Contains(out, want) {
		t.Errorf("no %q in\n%s", want, out)
	}
}

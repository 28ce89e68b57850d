package trace

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/rogpeppe/go-internal/txtar"

	"tailor/internal/must"
)

// kept returns the inputs in testdata/kept/*.txtar, each with how it must be read.
func kept(tb testing.TB) (inputs, wants []txtar.File) {
	for _, path := range must.Get(filepath.Glob("testdata/kept/*.txtar")) {
		files := must.Get(txtar.ParseFile(path)).Files
		for i := 0; i < len(files); i += 2 {
			inputs, wants = append(inputs, files[i]), append(wants, files[i+1])
		}
	}
	if len(inputs) == 0 {
		tb.Fatal("no inputs")
	}
	return inputs, wants
}

// account prints all that a user learns of a file.
func (res result) account() (text string) {
	for _, e := range res.events {
		text += fmt.Sprintf("%d: %s\n", e.Line, describe(e))
	}
	for _, e := range res.errors {
		text += "error: " + e + "\n"
	}
	for _, w := range res.warnings {
		text += "warning: " + w + "\n"
	}
	if res.summary != "" {
		text += res.summary + "\n"
	}
	return text
}

func TestFilesAsPeopleKeepThem(t *testing.T) {
	if *update {
		for _, path := range must.Get(filepath.Glob("testdata/kept/*.txtar")) {
			a := must.Get(txtar.ParseFile(path))
			for i := 0; i < len(a.Files); i += 2 {
				a.Files[i+1].Data = []byte(read(t, string(a.Files[i].Data)).account())
			}
			must.Do(os.WriteFile(path, txtar.Format(a), 0o644))
		}
	}
	inputs, wants := kept(t)
	for i, input := range inputs {
		text, want := string(input.Data), string(wants[i].Data)
		if got := read(t, text).account(); got != want {
			t.Errorf("%s reads as\n%swant\n%s", input.Name, got, want)
		}
		for _, name := range []string{"gzip", "mark", "UTF-16LE", "UTF-16BE no mark", "CR", "no final newline", "no-break spaces"} {
			if got := read(t, respellings[name](text)).account(); got != want {
				t.Errorf("%s, %s, reads as\n%s", input.Name, name, got)
			}
		}
		coloured := "\x1b]0;title\a\x1b[01;32m" + strings.ReplaceAll(text, "\n", "\x1b[00m\n\x1b[?2004l")
		if got := read(t, coloured).account(); got != want && !beginsJSON(text) {
			t.Errorf("%s, in colour, reads as\n%s", input.Name, got)
		}
		if got := readAll(t, iotest.OneByteReader(strings.NewReader(text))); got.String() != read(t, text).String() {
			t.Errorf("%s, a byte at a time, reads as\n%s", input.Name, got.account())
		}
	}
}

func TestAnyPromptNamesTheHost(t *testing.T) {
	for prompt, want := range map[string]string{
		"$ ": "br0", "# ": "br0", "% ": "br0", "> ": "br0", "sh-5.1# ": "br0", "bash-4.2$ ": "br0", "/ # ": "br0", "~ # ": "br0", "$": "br0",
		"mininet> sh ": "br0", "mininet> s1 ": "br0", "└─$ ": "br0", "➜  lab git:(main) ✗ ": "br0", "❯ sudo ": "br0", "+ ": "br0",
		"me@n1:~/a dir$ ": "n1/br0", "[root@n1 ~]# ": "n1/br0", "[me@n1 ~]> ": "n1/br0", "(venv) me@n1:~$ ": "n1/br0", "me@n1 lab % ": "n1/br0",
		"root@n1:~#": "n1/br0", "n1:~ # ": "n1/br0", "n1# ": "n1/br0", "[n1]$ ": "n1/br0", "[root@n1 ~(admin)]# ": "n1/br0",
		"$ ssh -p 22 me@n2 sudo ": "n2/br0", "me@n1:~$ ssh n2 ": "n2/br0", "root@n1:~# docker exec -it -u root ovs ": "n1/ovs/br0",
		"$ kubectl -n kube-system exec pod/agent-7 -c ovs -- ": "agent-7/br0", "$ sudo -E ip netns exec a /usr/bin/": "br0",
	} {
		res := readClean(t, prompt+"ovs-ofctl dump-flows br0\n cookie=0x0, duration=1s, table=0, n_packets=0, n_bytes=0, actions=drop\n")
		if len(res.events) != 1 || res.events[0].Switch != want {
			t.Errorf("after %q: got\n%swant a rule for %s", prompt, res, want)
		}
	}
}

func TestRuleWrappedAtAnyWidth(t *testing.T) {
	const rule = " cookie=0x9f3, duration=41.2s, table=17, n_packets=0, n_bytes=0, send_flow_rem priority=210,tcp,nw_dst=10.0.0.0/8,tp_dst=443 " +
		"actions=load:0x1->NXM_NX_REG0[0..11],mod_dl_dst:02:00:00:00:00:01,resubmit(,20),output:1024,NORMAL"
	want := readClean(t, rule).String()
	for width := minWrapWidth; width < len(rule); width++ {
		var text strings.Builder
		for piece := range slices.Chunk([]byte(rule), width) {
			fmt.Fprintf(&text, "%s\n", piece)
		}
		if got := read(t, text.String()+"Done.\n"); got.String() != want {
			t.Errorf("%sreads as\n%s", &text, got.account())
		}
	}
}

func TestBadLinesCanBeSkipped(t *testing.T) {
	r := must.Get(NewReader("f", strings.NewReader("$ ovs-ofctl add-flow s1 nw_dst=1.2.3.4,actions=1\n$ ovs-ofctl add-flow s1 actions=2\n")))
	r.SkipBad = true
	var e Event
	if err := r.Next(&e); err != nil || e.Line != 2 || !strings.Contains(r.Warnings()[0], "f:1: skipped: nw_dst needs") || !strings.HasSuffix(r.Summary(), "1 bad line skipped") {
		t.Errorf("got line %d, %v, %q and %q", e.Line, err, r.Warnings(), r.Summary())
	}
}

func TestBusTakesNoneOfIt(t *testing.T) {
	inputs, _ := kept(t)
	for _, input := range inputs {
		if events, err := ParseMessage(nil, input.Data); err == nil && len(events) > 0 && !strings.HasPrefix(input.Name, "plain") && input.Data[0] != '#' {
			t.Errorf("%s was taken as a message", input.Name)
		}
	}
}

func TestScriptsAreBounded(t *testing.T) {
	for _, script := range []string{
		"f() { f; }; f",
		"x=aaaaaaaa; for i in {1..99}; do x=$x$x; done",
		"for i in {1..9999}; do for j in {1..9999}; do :; done; done",
		"i=0; while [ $i = 0 ]; do :; done",
	} {
		if got := read(t, "#!/bin/sh\n"+script+"\n").errors; len(got) != 1 || !strings.Contains(got[0], "f:2: ") || !strings.Contains(got[0], "limit") {
			t.Errorf("%s: got %q", script, got)
		}
	}
}

func fuzzKept(f *testing.F, kind string) {
	var seeds [][]byte
	for i, file := range must.Get(txtar.ParseFile("testdata/kept/" + kind + ".txtar")).Files {
		if i%2 == 0 {
			seeds = append(seeds, file.Data)
		}
	}
	fuzzFormat(f, "", seeds...)
}

func FuzzTranscript(f *testing.F)  { fuzzKept(f, "transcripts") }
func FuzzScript(f *testing.F)      { fuzzKept(f, "scripts") }
func FuzzControllers(f *testing.F) { fuzzKept(f, "controllers") }
func FuzzFilterSets(f *testing.F)  { fuzzKept(f, "others") }

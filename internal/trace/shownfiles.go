package trace

import (
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/trace/shell"
)

// showFile takes the typed rules or the script that follow a "cat" as the file's content, for a later command to use.
func (t *transcript) showFile(name string) {
	var lines []string
	isScript := strings.HasSuffix(name, ".sh") || shebang().MatchString(t.lines.peek())
	content, size, rules := shell.Text{Line: t.lines.number + 1}, 0, 0
	for size < maxStatement {
		l, err := t.lines.next()
		if err != nil {
			break
		}
		text := strings.TrimSpace(l.text)
		isRule := startsWithKeyword(text) && isWholeRule(text) && !isStatistics(text)
		isComment := strings.HasPrefix(text, "#") && !t.isCommand(strings.TrimSpace(text[1:]))
		belongs := isRule || isComment || text == ""
		if isScript {
			_, _, isPrompt := splitPrompt(text)
			hashEnds := t.hash == hashPrompt && !isComment
			belongs = !strings.HasPrefix(text, "```") && (!isPrompt || (text[0] == '#' && !hashEnds))
			isRule = mentionsMod().MatchString(text)
		}
		if !belongs {
			t.lines.putBack(l)
			break
		}
		if len(lines) == 0 {
			content.Line = l.number
		}
		if isRule {
			rules++
		}
		lines, size = append(lines, text), size+len(text)+1
	}
	if rules > 0 {
		content.Value = strings.Join(lines, "\n")
		t.shell.SetFile(name, content)
		remember(&t.shown, name, shownFile{content, isScript}, maxDepth)
	}
}

type shownFile struct {
	shell.Text
	isScript bool
}

func (t *transcript) namesShownFile(command string) bool {
	for name := range t.shown {
		if strings.Contains(command, path.Base(name)) {
			return true
		}
	}
	return false
}

// useShownFiles reads the files that were shown but never loaded, if the transcript has no other rules.
func (t *transcript) useShownFiles() {
	alone := !t.emitted && t.held == nil && len(t.shown) == 1
	for _, name := range slices.Sorted(maps.Keys(t.shown)) {
		content := t.shown[name]
		switch {
		case t.shell.HasRead(name):
			continue
		case !alone:
			t.warnf(content.Line, "left out the rules of %.80q, since no command uses it", name)
			continue
		case content.isScript:
			_ = t.statement(numberedLine{number: content.Line}, "sh "+strconv.Quote(name), prompt{}) // it reports its own errors
			continue
		}
		for i, line := range strings.Split(content.Value, "\n") {
			_ = t.line(line, content.Line+i) // it is shorter than the limit
		}
	}
}

package trace

import (
	"maps"
	"slices"
	"strings"

	"tailor/internal/trace/shell"
)

// showFile takes the typed rules that follow a "cat" as the file's content, for a later command to load.
func (t *transcript) showFile(name string) {
	var lines []string
	content, size, rules := shell.Text{Line: t.lines.number + 1}, 0, 0
	for size < maxStatement {
		l, err := t.lines.next()
		if err != nil {
			break
		}
		text := strings.TrimSpace(l.text)
		isRule := startsWithKeyword(text) && isWholeRule(text) && !isStatistics(text)
		isComment := strings.HasPrefix(text, "#") && !t.isCommand(strings.TrimSpace(text[1:]))
		if !isRule && !isComment && text != "" {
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
		remember(&t.unused, name, content, maxDepth)
	}
}

// useShownFiles reads the files that were shown but never loaded, if the transcript has no other rules.
func (t *transcript) useShownFiles() {
	alone := !t.emitted && t.held == nil && len(t.unused) == 1
	for _, name := range slices.Sorted(maps.Keys(t.unused)) {
		content := t.unused[name]
		if !alone {
			t.warnf(content.Line, "left out the rules of %.80q, since no command loads it", name)
			continue
		}
		for i, line := range strings.Split(content.Value, "\n") {
			_ = t.line(line, content.Line+i) // it is shorter than the limit
		}
	}
}

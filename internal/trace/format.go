package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"io"
	"strings"

	"tailor/internal/textfile"
	"tailor/internal/trace/capture"
)

// A format is one way to keep a trace.
type format struct {
	name string
	// begins reports whether a file that starts with head is in this format.
	begins func(head string) bool
	open   func(*Reader, *bufio.Reader) step
}

// A step reads a little more, and emits what it finds. It returns io.EOF at the end.
type step func() error

// The formats, in the order in which they are tried. The text formats see
// decoded text, and the last of them takes whatever is left.
var (
	binaryFormats = []format{
		{"packet capture", capture.Begins, readCapture},
		{"raw OpenFlow", beginsOpenFlow, readOpenFlow},
		{"TLS", beginsTLS, refuseTLS},
	}
	textFormats = []format{
		{"tailor recording", beginsRecording, readRecording},
		{"foreign JSON", beginsForeignJSON, refuseForeign},
		{"Ryu JSON", beginsJSON, readJSON},
		{"ClassBench", beginsClassBench, readClassBench},
		{"ClassBench-ng", beginsFieldLists, readFieldLists},
		{"Open vSwitch log", beginsLog, readLog},
		{"flow text", func(string) bool { return true }, readTranscript},
	}
)

// detect returns the format of in, and the reader that it is to be opened on.
func detect(in *bufio.Reader) (format, *bufio.Reader) {
	peeked, _ := in.Peek(capture.HeadLen) // a lasting error comes again with the first read
	head := string(peeked)
	for _, f := range binaryFormats {
		if f.begins(head) {
			return f, in
		}
	}
	in = textfile.Decode(in)
	head = textHead(in)
	for i := 0; ; i++ {
		if textFormats[i].begins(head) {
			return textFormats[i], in
		}
	}
}

// textHead returns what text has at hand. So that a live pipe is not held up,
// it waits for no more than the first line that could be an entry.
func textHead(text *bufio.Reader) string {
	for seen := 0; ; {
		_, err := text.Peek(text.Buffered() + 1)
		head, _ := text.Peek(text.Buffered())
		for err == nil {
			line, _, whole := bytes.Cut(head[seen:], []byte("\n"))
			if !whole {
				break
			}
			seen += len(line) + 1
			if couldBeEntry(firstLine(string(line))) {
				return string(head)
			}
		}
		if err != nil {
			return string(head)
		}
	}
}

func couldBeEntry(line string) bool {
	return line != "" && (strings.Contains("{[@", line[:1]) || indexActions(line) < len(line) ||
		hasPrefixFold(line, "delete") || hasPrefixFold(line, "barrier"))
}

// firstLine returns the first line of text that is not blank or a comment.
func firstLine(text string) string {
	for line := range strings.Lines(text) {
		line = uncomment(textfile.Visible(line))
		if line != "" {
			return line
		}
	}
	return ""
}

// uncomment trims a line of spaces and of its comment, which starts at a "#"
// outside quotes, or at a "//" or a Markdown fence that opens the line.
func uncomment(line string) string {
	if strings.Contains(line, "#") {
		quoted := false
		for i := 0; i < len(line); i++ {
			quoted = quoted != (line[i] == '"')
			if line[i] == '#' && !quoted {
				line = line[:i]
			}
		}
	}
	line = strings.TrimSpace(line)
	if strings.HasPrefix(line, "//") || strings.HasPrefix(line, "```") {
		return ""
	}
	return line
}

// eachLine returns a step that gives read one line of text.
func eachLine(text *bufio.Reader, read func(line string, number int) error) step {
	lines := textfile.NewLines(text)
	return func() error {
		line, err := lines.Next()
		if err == nil {
			err = read(line, lines.Number())
		}
		return errorAt(lines.Number(), err)
	}
}

// atEnd returns a step that runs s, and calls end when s reaches the end of the input.
func (s step) atEnd(end func() error) step {
	return func() error {
		err := s()
		if errors.Is(err, io.EOF) {
			return cmp.Or(end(), err)
		}
		return err
	}
}

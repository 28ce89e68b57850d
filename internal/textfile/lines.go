package textfile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// errLineTooLong reports a line of more than [MaxLine] bytes.
var errLineTooLong = fmt.Errorf("the line is longer than the limit of %d MiB; put one entry on each line", MaxLine>>20)

var errBinary = errors.New("the line holds a zero byte, so the file is not text, or mixes encodings; save it as UTF-8")

// Lines splits decoded text into lines.
type Lines struct {
	r      *bufio.Reader
	number int
	long   []byte // gathers a line that outgrows r's buffer
}

// NewLines returns the lines of text, which comes from [Decode].
func NewLines(text *bufio.Reader) *Lines { return &Lines{r: text} }

// Number returns the number, from 1, of the line that Next last returned or
// failed on.
func (l *Lines) Number() int { return l.number }

// Next returns the next line without its ending, or io.EOF. Unlike
// bufio.Scanner it never returns the part of a line that precedes a read
// error: half a match is a wider match.
func (l *Lines) Next() (string, error) {
	line, err := l.r.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		line, err = l.gather(line)
	}
	if len(line) == 0 && errors.Is(err, io.EOF) {
		return "", io.EOF
	}
	l.number++
	switch {
	case err == nil:
		line = line[:len(line)-1]
	case !errors.Is(err, io.EOF):
		return "", err
	}
	switch {
	case len(line) > MaxLine:
		return "", errLineTooLong
	case printable(line):
		return string(line), nil
	}
	text := Visible(string(line))
	if strings.Contains(text, "\x00") {
		return "", errBinary
	}
	return text, nil
}

func (l *Lines) gather(start []byte) ([]byte, error) {
	l.long = append(l.long[:0], start...)
	for len(l.long) <= MaxLine {
		more, err := l.r.ReadSlice('\n')
		l.long = append(l.long, more...)
		if !errors.Is(err, bufio.ErrBufferFull) {
			return l.long, err
		}
	}
	return nil, errLineTooLong
}

// printable reports whether every byte is in 0x20 to 0x7f. It takes eight at a
// time: a smaller byte borrows into its top bit, and a larger one has it set.
func printable(b []byte) bool {
	var seen uint64
	for ; len(b) >= 8; b = b[8:] {
		w := binary.LittleEndian.Uint64(b)
		seen |= w | (w - 0x2020202020202020)
	}
	for _, c := range b {
		seen |= uint64(c | (c - 0x20))
	}
	return seen&0x8080808080808080 == 0
}

var (
	invisible = strings.NewReplacer(
		byteOrderMark, "", // inside files that were joined with cat
		"\u200B", "", // zero-width space
		"\x1a", "", // the end-of-file mark of DOS
		"\u00A0", " ", "\u202F", " ", // no-break spaces
	)
	// colour also matches what else "script" records of a prompt: modes, and the window's title.
	colour = Pattern("\x1b(?:\\[[0-9;]*[mK]|\\[\\?[0-9;]+[hl]|\\(B|\\][0-2];[^\a\x1b]*\a)")
)

// Visible returns line as it looks on a screen, without the characters that a
// web page or a colour terminal leaves in text copied from it. [Lines] applies
// it to every line.
func Visible(line string) string {
	if !strings.ContainsFunc(line, func(r rune) bool { return r > '~' || r == '\x1a' || r == '\x1b' }) {
		return line
	}
	if strings.Contains(line, "\x1b") {
		line = colour().ReplaceAllString(line, "")
	}
	return invisible.Replace(line)
}

// Escape keeps a stranger's text on one line, and from steering a terminal.
func Escape(s string) string {
	quoted := strconv.Quote(s)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

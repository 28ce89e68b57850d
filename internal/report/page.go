// Package report writes self-contained HTML pages: no script, no network, and
// readable at phone width in light and dark. Every string given to it is shown
// as text.
package report

import (
	"bytes"
	_ "embed"
	"html/template"
	"io"
	"os"
	"regexp"
	"strings"
	"sync"
)

// Page is a report: the verdict first, then its evidence.
type Page struct {
	Title    string
	Subtitle string // what was run, on what
	Verdict  string // the answer, in a sentence or two
	Warnings []string
	Figures  []Figure
	Sections []Section
	Footer   string
}

// Figure is a headline number.
type Figure struct{ Value, Label string }

// Section is a heading, a paragraph on how to read what follows, and blocks.
type Section struct {
	Title  string
	Text   string
	Blocks []Block
}

// Block is a [Table], a [Chart], [Bars], a [Graph] or [Code].
type Block interface {
	// view returns the name of the block's template, and the data for it.
	view(p *palette) (string, any)
}

// Code is preformatted text.
type Code string

func (c Code) view(*palette) (string, any) { return "code", c }

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageCSS string
	//go:embed graph.html
	graphHTML string
)

var templates = sync.OnceValue(func() *template.Template {
	page := template.Must(template.New("page").Funcs(template.FuncMap{
		"pieces": regexp.MustCompile(`\S+|\s+`).FindAllString,
		"isFlag": func(word string) bool { return strings.HasPrefix(word, "--") },
		"css":    func() template.CSS { return template.CSS(pageCSS) },
	}).Parse(pageHTML))
	template.Must(page.New("graph").Parse(graphHTML))
	return page
})

// Write renders the page.
func (p *Page) Write(w io.Writer) error {
	type section struct {
		Title, Text string
		Blocks      []template.HTML
	}
	var (
		series   palette
		sections []section
	)
	for _, s := range p.Sections {
		out := section{Title: s.Title, Text: s.Text}
		for _, b := range s.Blocks {
			var html bytes.Buffer
			name, data := b.view(&series)
			if err := templates().ExecuteTemplate(&html, name, data); err != nil {
				return err
			}
			out.Blocks = append(out.Blocks, template.HTML(html.String())) // the template has escaped it
		}
		sections = append(sections, out)
	}
	return templates().Execute(w, struct {
		*Page
		Rendered []section
	}{p, sections})
}

// WriteFile renders the page into a file.
func (p *Page) WriteFile(path string) error {
	var html bytes.Buffer
	if err := p.Write(&html); err != nil {
		return err
	}
	return os.WriteFile(path, html.Bytes(), 0o666)
}

// A palette gives a series the same colour in every chart of a page.
type palette struct{ seen map[string]int }

// colours is the number of .cN classes in page.css.
const colours = 12

func (p *palette) colour(name string) int {
	if p.seen == nil {
		p.seen = map[string]int{}
	}
	if _, ok := p.seen[name]; !ok {
		p.seen[name] = len(p.seen) % colours
	}
	return p.seen[name]
}

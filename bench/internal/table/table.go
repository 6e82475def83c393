// Package table prints figures in columns that read well in a terminal and are valid Markdown.
// It keeps no state, and calls package logging only to make text printable.
package table

import (
	"fmt"
	"io"
	"math"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/sentinel-proxy/sentinel-proxy/internal/logging"
)

// Missing fills a cell that has no figure.
const Missing = "–"

// Table is a header and rows of as many cells.
type Table struct {
	Header []string
	Rows   [][]string
}

// Add appends a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, cells) }

// Print writes the table and an empty line.
func (t Table) Print(out io.Writer) {
	widths := make([]int, len(t.Header))
	var lines [][]string
	for _, row := range append([][]string{t.Header}, t.Rows...) {
		cells := make([]string, len(widths))
		for i, cell := range row {
			cells[i] = strings.ReplaceAll(logging.Printable(cell), "|", `\|`)
			widths[i] = max(widths[i], utf8.RuneCountInString(cells[i]))
		}
		lines = append(lines, cells)
	}
	for n, cells := range lines {
		for i, cell := range cells {
			fmt.Fprintf(out, "| %-*s ", widths[i], cell)
		}
		fmt.Fprintln(out, "|")
		if n == 0 {
			for _, width := range widths {
				fmt.Fprint(out, "|", strings.Repeat("-", width+2))
			}
			fmt.Fprintln(out, "|")
		}
	}
	fmt.Fprintln(out)
}

// Number writes three significant digits or more, with thousands set apart.
func Number(value float64) string {
	format := "%.0f"
	switch size := math.Abs(value); {
	case size == 0:
	case size < 1:
		format = "%.3f"
	case size < 10:
		format = "%.2f"
	case size < 100:
		format = "%.1f"
	}
	return message.NewPrinter(language.English).Sprintf(format, value)
}

// Whole writes a value rounded up, so that a count is never shown as none.
func Whole(value float64) string {
	return message.NewPrinter(language.English).Sprintf("%.0f", math.Ceil(value))
}

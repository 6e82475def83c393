package report

import (
	"math"
	"unicode/utf8"
)

// drawing is an SVG image as plain shapes, which chart.tmpl turns into markup and colours by class.
type drawing struct {
	Title         string
	Width, Height float64
	Lines         []line
	Boxes         []box
	Curves        []curve
	Labels        []label
}

type line struct {
	Class          string
	X1, Y1, X2, Y2 float64
}

type box struct {
	Class      string
	X, Y, W, H float64
	// Hint appears under the pointer.
	Hint string
}

type curve struct{ Class, Points string }

type label struct {
	Class string
	X, Y  float64
	Text  string
}

// letterWidth is that of a letter in the name of an event, and about that in other labels.
const letterWidth = 6.6

func textWidth(text string) float64 { return letterWidth * float64(utf8.RuneCountInString(text)) }

func tenths(v float64) float64 { return math.Round(v*10) / 10 }

func (d *drawing) line(class string, x1, y1, x2, y2 float64) {
	d.Lines = append(d.Lines, line{class, tenths(x1), tenths(y1), tenths(x2), tenths(y2)})
}

func (d *drawing) box(class string, x, y, w, h float64, hint string) {
	d.Boxes = append(d.Boxes, box{class, tenths(x), tenths(y), tenths(w), tenths(h), hint})
}

func (d *drawing) label(class string, x, y float64, text string) {
	d.Labels = append(d.Labels, label{class, tenths(x), tenths(y), text})
}

// scale maps values from a range onto a range of pixels.
type scale struct{ from, to, start, end float64 }

func (s scale) at(value float64) float64 {
	return s.start + (min(max(value, s.from), s.to)-s.from)/(s.to-s.from)*(s.end-s.start)
}

// ticks returns round values within the range, no more than about most.
func (s scale) ticks(most float64) []float64 {
	rough := (s.to - s.from) / most
	step := math.Pow(10, math.Floor(math.Log10(rough)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if step*factor >= rough {
			step *= factor
			break
		}
	}
	var ticks []float64
	for n := int(math.Ceil(s.from / step)); float64(n)*step <= s.to; n++ {
		ticks = append(ticks, float64(n)*step)
	}
	return ticks
}

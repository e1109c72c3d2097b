package bench

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"slices"
	"strconv"
)

func printTable(w io.Writer, rows []row) {
	fmt.Fprintln(w, "\n| work | coatcheck | beside | its figures | ratio (range) |\n|---|---|---|---|---|")
	for _, r := range rows {
		fmt.Fprintf(w, "| %s | %v | %s | %v | **%.3g×** (%.3g–%.3g) |\n",
			r.work, r.ours, r.peer, r.theirs, r.ratio(), r.ratios[0], r.ratios[len(r.ratios)-1])
	}
	fmt.Fprintln(w)
}

func (r result) String() string {
	text := thousands(r.perSecond) + "/s"
	if r.p99 > 0 {
		text += fmt.Sprintf(", p99 %.1f ms", r.p99.Seconds()*1000)
	}
	if r.allocations > 0 {
		text += fmt.Sprintf(", %.0f allocs", r.allocations)
	}
	if r.commands > 0 {
		text += fmt.Sprintf(", %.2f commands", r.commands)
	}
	if r.cpuMicroseconds > 0 {
		text += fmt.Sprintf(", %.0f µs of CPU", r.cpuMicroseconds)
	}
	return text
}

// thousands rounds to three digits, and groups them.
func thousands(f float64) string {
	rounded := must(strconv.ParseFloat(strconv.FormatFloat(f, 'g', 3, 64), 64))
	text := strconv.Itoa(int(rounded))
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// drawChart draws a bar for each charted row, with the peer as 1.
func drawChart(rows []row) []byte {
	rows = slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return !r.charted })
	const width, left, top, step = 920.0, 400.0, 52.0, 44.0
	most := 1.0
	for _, r := range rows {
		most = max(most, r.ratio())
	}
	unit, height := (width-left-70)/most, top+step*float64(len(rows))+8

	var svg bytes.Buffer
	add := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	add(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" font-family="system-ui, sans-serif" font-size="14" fill="#1c2430">`, width, height)
	add(`<rect width="100%%" height="100%%" rx="8" fill="#fff"/>`)
	add(`<text x="16" y="28" font-weight="600">Requests a second: coatcheck (green) as a multiple of the peer (grey)</text>`)
	for i, r := range rows {
		y := top + step*float64(i)
		add(`<text x="16" y="%g">%s</text>`, y+13, html.EscapeString(r.work))
		add(`<text x="16" y="%g" font-size="12" fill="#5b6675">beside %s</text>`, y+29, html.EscapeString(r.peer))
		add(`<rect x="%g" y="%g" width="%.1f" height="18" fill="#17795e"/>`, left, y, unit*r.ratio())
		add(`<rect x="%g" y="%g" width="%.1f" height="10" fill="#aab2bd"/>`, left, y+20, unit)
		add(`<text x="%.1f" y="%g" font-weight="600">%.1f×</text>`, left+unit*r.ratio()+8, y+14, r.ratio())
	}
	add(`</svg>`)
	return svg.Bytes()
}

package pages

import "net/http"

// A siteWriter tells the pages that are written to it whose they are.
type siteWriter struct {
	http.ResponseWriter
	name string
}

func (w siteWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// OfSite returns w, on which our pages carry the site's name. That may be "".
func OfSite(w http.ResponseWriter, name string) http.ResponseWriter {
	if name == "" {
		return w
	}
	return siteWriter{w, name}
}

func siteOf(w http.ResponseWriter) string {
	for {
		switch outer := w.(type) {
		case siteWriter:
			return outer.name
		case interface{ Unwrap() http.ResponseWriter }:
			w = outer.Unwrap()
		default:
			return ""
		}
	}
}

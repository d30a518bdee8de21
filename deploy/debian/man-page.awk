# Turns docs/configuration.md into tockd.toml(5). It knows only the Markdown that this page uses.
# A table is too wide for a terminal, so each row becomes a tagged paragraph.

function escape(text) {
  gsub(/\\/, "\\(rs", text)
  gsub(/-/, "\\-", text)
  gsub(/↻/, "(reload)", text)
  gsub(/±/, "\\(+-", text)
  return text
}

# Sets in bold what lies between each pair of marks. A pair may span lines, so `is_open` lasts.
function embolden(text, mark) {
  while (sub(mark, is_open[mark] ? "\\fR" : "\\fB", text)) is_open[mark] = !is_open[mark]
  return text
}

# A link keeps its words, and names its page if that is another one.
function unlink(text,    parts) {
  while (match(text, /\[[^][]*\]\([^)]*\)/)) {
    split(substr(text, RSTART + 1, RLENGTH - 2), parts, /\]\(|#/)
    text = substr(text, 1, RSTART - 1) parts[1] (parts[2] ? " (" parts[2] ")" : "") substr(text, RSTART + RLENGTH)
  }
  return text
}

function prose(text) {
  sub(/^ +/, "", text)
  sub(/ +$/, "", text)
  return "\\&" embolden(embolden(escape(unlink(text)), "`"), "[*][*]")
}

function print_row(    cells, count, column) {
  count = split($0, cells, "|")
  print ".TP\n" prose(cells[2])
  for (column = 3; column < count; column++) {
    if (column > 3) print ".br"
    if (headings[column] !~ /Meaning/) print prose(headings[column]) ":"
    print prose(cells[column])
  }
}

BEGIN {
  print ".TH TOCKD.TOML 5 \"\" \"tockd " version "\"\n.nr HY 0\n.nh\n.ad l"
  print ".SH NAME\ntockd.toml \\- configuration of the tockd NTP server"
}

/^```/ { is_example = !is_example; print is_example ? ".IP\n.EX" : ".EE"; next }
is_example { print "\\&" escape($0); next }
/^$/ { starts_block = 1; next }
/^# / { print ".SH DESCRIPTION"; next }
/^## / { print ".SH " toupper(substr($0, 4)); next }
/^###/ { sub(/^#+ /, ""); print ".SS " prose($0); next }
/^\|---/ { next }
/^\|/ { if (starts_block) split($0, headings, "|"); else print_row(); starts_block = 0; next }
/^- / { print ".IP \\(bu 2\n" prose(substr($0, 3)); starts_block = 0; next }
{ print (starts_block ? ".PP\n" : "") prose($0); starts_block = 0 }

END {
  print ".SH SEE ALSO\n.BR tockd (1)\n.PP"
  print "The pages that are named above are in /usr/share/doc/tockd/docs."
}

"""The health page's style sheet. No state is told by colour alone."""

STYLE = """
:root { color-scheme: light dark; --ground: #f3f4f6; --card: #fff; --ink: #1b1f24;
  --quiet: #59636e; --line: #e1e4e8; --good: #1a7f37; --weak: #9a6700; --bad: #cf222e;
  --busy: #0969da; }
@media (prefers-color-scheme: dark) {
  :root { --ground: #0f1216; --card: #1a1f26; --ink: #e6e9ed; --quiet: #9aa4af; --line: #313842;
    --good: #4ac26b; --weak: #d9a521; --bad: #ff7b72; --busy: #6cb6ff; }
}
* { box-sizing: border-box; }
body { max-width: 60rem; margin: 0 auto; padding: .75rem; background: var(--ground);
  color: var(--ink); font: 15px/1.4 system-ui, sans-serif; overflow-wrap: anywhere; }
.good { --tone: var(--good); } .weak { --tone: var(--weak); }
.bad { --tone: var(--bad); } .busy { --tone: var(--busy); }
header, section { padding: .75rem 1rem; border-radius: 6px; background: var(--card); }
header { border-left: 6px solid var(--tone); }
main { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: .75rem;
  margin: .75rem 0; }
section { grid-column: 1 / -1; }
#redundancy, #checks { grid-column: auto; }
h1 { margin: 0; font-size: 1.5rem; }
h2 { margin: 0 0 .4rem; font-size: 1rem; }
p, ul { margin: .3rem 0; }
a { color: var(--busy); }
code { display: block; margin-top: .3rem; padding: .5rem; border-radius: 4px;
  background: var(--ground); font: 13px/1.4 ui-monospace, monospace; white-space: pre-wrap; }
footer, th, .quiet { color: var(--quiet); font-size: .87rem; font-weight: normal; }
.warning { color: var(--weak); }
.badge { padding: .1em .6em; border-radius: 1em; background: var(--tone); color: var(--card);
  font-size: .8em; font-weight: 600; white-space: nowrap; }
.bar { height: .8rem; border-radius: 3px; background: var(--line); overflow: hidden; }
.bar div { height: 100%; background: var(--tone); }
.margin { display: grid; grid-template-columns: max-content 1fr 4.8rem; gap: .6rem;
  align-items: center; margin: .3rem 0; }
.margin span:first-child { min-width: 10.5em; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
table { width: 100%; border-collapse: collapse; }
th, td { padding: .3rem .5rem; text-align: left; vertical-align: top; }
th:first-child, td:first-child { padding-left: 0; }
.backend { border-top: 1px solid var(--line); }
ol { margin: 0; padding: 0; }
ol li { display: grid; grid-template-columns: 8.5rem minmax(0, 1fr); align-items: baseline; }
@media (max-width: 44rem) {
  #redundancy, #checks { grid-column: 1 / -1; }
  table, tbody, td { display: block; }
  .titles { display: none; }
  .backend { display: flex; flex-wrap: wrap; align-items: baseline; gap: 0 .7rem;
    padding: .4rem 0; }
  td { padding: 0; }
  .place { width: 100%; }
  td.number { font-size: .87rem; }
  td.number::before { content: attr(data-title) " "; color: var(--quiet); }
  ol li { display: flex; flex-direction: column; margin-bottom: .4rem; }
}
"""

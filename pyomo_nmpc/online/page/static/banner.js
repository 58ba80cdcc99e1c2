// The banner and the tab's title: the mode, the count of alarms, and the age of the last sample.

import { byId, counted, duration, number, setText } from "./text.js";

const RESTART_NOTICE = 600; // seconds for which it stays
const MEANINGS = {
  advising: "nothing is written",
  writing: "the controller moves the plant",
  manual: "the operator has the inputs",
  starting: "waiting for the first sample",
  late: "the last sample is too old",
  "no contact": "serve does not answer",
  asleep: "the browser has paused this tab",
  "page error": "load this page again",
};

function ageOf(contact) {
  const { latest } = contact.answer;
  if (!latest) return "";
  const time = latest.row?.time;
  const ago = `last sample ${duration(contact.age)} ago`;
  return Number.isFinite(time) ? `${latest.time_label} = ${number(time, 10)} · ${ago}` : ago;
}

export function showBanner(contact, doubt) {
  const { latest, uptime } = contact.answer;
  const mode = doubt || latest.mode;
  const lastMode = latest ? `; the last mode was ${latest.mode}` : "";
  const alarms = doubt ? 0 : latest.alarms.length;
  const broken = doubt ? 0 : latest.binding.filter(({ state }) => state === "broken").length;
  byId("banner").className = doubt && doubt !== "starting" ? "silent" : mode;
  setText("mode", mode);
  setText("cause", doubt ? MEANINGS[doubt] + lastMode : latest.cause || MEANINGS[mode]);
  setText("alarm-count", doubt ? "alarms not known" : counted(alarms, "alarm"));
  byId("alarm-count").classList.toggle("raised", alarms > 0);
  setText("broken-count", broken ? `${counted(broken, "limit")} broken in the plan` : "");
  setText("age", ageOf(contact));
  document.title = [mode, ...(alarms ? [counted(alarms, "alarm")] : []), "pyomo-nmpc"].join(" · ");

  const isNews = contact.hasRestarted && uptime < RESTART_NOTICE && (!doubt || doubt === "starting");
  setText("restarted", isNews ? `serve was started again ${duration(uptime)} ago. Only the new run is shown.` : "");
}

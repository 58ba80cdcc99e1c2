// Asks for new samples, and shows them. Only `refresh` decides whether a sample is shown as the present.

import { showBanner } from "./banner.js";
import { showCards } from "./cards.js";
import { Chooser } from "./chooser.js";
import { Contact } from "./contact.js";
import { Panels } from "./panels.js";
import { Zoom } from "./zoom.js";

const PAUSE = 500; // milliseconds between questions
const TICK = 250; // and between looks at the clock, as the lack of an answer is no event

let endPause = () => {};
let isHurried = false;
let run = "";
let shown = ""; // what the cards and the captions were last made from

const contact = new Contact();
const chooser = new Chooser(askNow);
const zoom = new Zoom(() => {
  shown = "";
  setTimeout(refresh); // once Plotly has finished its drag
});
const panels = new Panels(zoom, chooser);

function askNow() {
  isHurried = true;
  endPause();
}

function refresh(plotsOutOfSight = 0) {
  const { answer, doubt } = contact;
  try {
    if (answer.run !== run) {
      run = answer.run;
      zoom.leave(); // its times were another run's
      chooser.close();
    }
    const content = `${contact.version} ${doubt}`;
    if (content !== shown) {
      const present = doubt ? null : answer.latest;
      showCards(contact, present);
      panels.show(contact, present);
      shown = content;
    }
    panels.draw(plotsOutOfSight);
    showBanner(contact, doubt);
    document.querySelector("main").hidden = false;
  } catch (error) {
    // As when serve has come back in another version. What is half updated must not pass for the present.
    document.querySelector("main").hidden = true;
    showBanner(contact, "page error");
    console.error(error);
  }
}

async function poll() {
  for (;;) {
    isHurried = false;
    await contact.ask(chooser.names);
    refresh();
    const pause = Promise.withResolvers();
    endPause = pause.resolve;
    setTimeout(endPause, isHurried ? 0 : PAUSE);
    await pause.promise;
  }
}

// A frozen tab keeps its picture and its title, and shows them again before any script runs.
document.addEventListener("freeze", () => {
  contact.fallAsleep();
  refresh();
});
document.addEventListener("visibilitychange", () => {
  askNow();
  refresh();
});
addEventListener("scroll", () => refresh());
setInterval(() => refresh(1), TICK);
poll();

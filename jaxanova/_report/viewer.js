// Starts a brainsprite viewer in each element of the class "viewer". Its settings are numbers
// and the ids of elements: no text of the user's passes through here.
"use strict";

// brainsprite reads pixels back at each move, which browsers want to be told of beforehand.
const plainContext = HTMLCanvasElement.prototype.getContext;
HTMLCanvasElement.prototype.getContext = function (kind) {
  return plainContext.call(this, kind, { willReadFrequently: true });
};

function startViewer(element) {
  const { sprites, origin, step, decimals } = JSON.parse(element.dataset.settings);
  const axes = ["X", "Y", "Z"];
  const sliders = element.querySelectorAll("input");
  const brain = brainsprite({ ...sprites, onclick: describe });

  function describe() {
    const place = axes.map((axis, i) => {
      sliders[i].value = brain.numSlice[axis];
      const mm = Number((origin[i] + step * brain.numSlice[axis]).toFixed(decimals));
      return `${axis.toLowerCase()} = ${mm}`;
    });
    const value = Number.isNaN(brain.voxelValue)
      ? "nothing survives here"
      : `Z \u2248 ${brain.voxelValue.toFixed(1)}`;
    element.querySelector("output").textContent = `${place.join(", ")} mm: ${value}`;
  }

  function moveTo(slices) {
    axes.forEach((axis, i) => {
      brain.numSlice[axis] = Math.min(Math.max(Math.round(slices[i]), 0), brain.nbSlice[axis] - 1);
    });
    brain.init();
    brain.drawAll();
    describe();
  }

  for (const slider of sliders) {
    slider.addEventListener("input", () => moveTo([...sliders].map((s) => Number(s.value))));
  }
  for (const row of element.closest("section").querySelectorAll("tr[data-mm]")) {
    const mm = JSON.parse(row.dataset.mm);
    row.addEventListener("click", () => moveTo(mm.map((at, i) => (at - origin[i]) / step)));
  }
  describe();
}

window.addEventListener("load", () => document.querySelectorAll(".viewer").forEach(startViewer));

// A road's page shows it at once. A network's begins with the map.
loadRun(byId("explorer")).then(async (run) => {
  const choose = await (run.network ? exploreNetwork(run) : explore(run));
  for (const button of sensorButtons()) button.onclick = () => choose(sensorOf(button));
  byId("explorer").classList.add("ready");
});

# Cogent, from the Internet Topology Zoo (CC BY 4.0); see README.md.
version: 1
default_capacity: 10 Gbit/s
sites:
  Albany: {latitude: 42.65, longitude: -73.76}
  Albuquerque: {latitude: 35.08, longitude: -106.65}
  Alicante: {latitude: 38.35, longitude: -0.48}
  Amsterdam: {latitude: 52.37, longitude: 4.89}
  Antwerp: {latitude: 51.22, longitude: 4.42}
  Arezzo: {latitude: 43.46, longitude: 11.88}
  Atlanta: {latitude: 33.75, longitude: -84.39}
  Austin: {latitude: 30.27, longitude: -97.74}
  Avila: {latitude: 40.65, longitude: -4.7}
  Badajoz: {latitude: 38.88, longitude: -6.97}
  Balchik: {latitude: 43.42, longitude: 28.17}
  Baltimore: {latitude: 39.29, longitude: -76.61}
  Barcelona: {latitude: 41.39, longitude: 2.16}
  Basel: {latitude: 47.57, longitude: 7.6}
  Berlin: {latitude: 52.52, longitude: 13.41}
  Bern: {latitude: 46.95, longitude: 7.45}
  Bilbao: {latitude: 43.26, longitude: -2.93}
  Birmingham: {latitude: 33.52, longitude: -86.8}
  Boca Raton: {latitude: 26.36, longitude: -80.08}
  Boise: {latitude: 43.61, longitude: -116.2}
  Bologna: {latitude: 44.49, longitude: 11.34}
  Bordeaux: {latitude: 44.83, longitude: -0.57}
  Boston: {latitude: 42.36, longitude: -71.06}
  Bratislava: {latitude: 48.15, longitude: 17.11}
  Bremen: {latitude: 53.08, longitude: 8.81}
  Brno: {latitude: 49.2, longitude: 16.61}
  Brussels: {latitude: 50.85, longitude: 4.35}
  Bucharest: {latitude: 44.43, longitude: 26.11}
  Budapest: {latitude: 47.5, longitude: 19.04}
  Buffalo: {latitude: 42.89, longitude: -78.88}
  Burgas: {latitude: 42.51, longitude: 27.47}
  Caen: {latitude: 49.19, longitude: -0.36}
  Cambridge: {latitude: 52.2, longitude: 0.12}
  Charlotte: {latitude: 35.23, longitude: -80.84}
  Chicago: {latitude: 41.85, longitude: -87.65}
  Cincinnati: {latitude: 39.16, longitude: -84.46}
  Cleveland: {latitude: 41.5, longitude: -81.7}
  Coimbra: {latitude: 40.2, longitude: -8.42}
  Cologne: {latitude: 50.93, longitude: 6.95}
  Colorado Springs: {latitude: 38.83, longitude: -104.82}
  Columbus: {latitude: 39.96, longitude: -83.0}
  Constanta: {latitude: 44.18, longitude: 28.65}
  Copenhagen: {latitude: 55.68, longitude: 12.57}
  Dallas: {latitude: 32.78, longitude: -96.81}
  Dayton: {latitude: 39.76, longitude: -84.19}
  Denver: {latitude: 39.74, longitude: -104.98}
  Des Moines: {latitude: 41.6, longitude: -93.61}
  Detroit: {latitude: 42.33, longitude: -83.05}
  Dijon: {latitude: 47.32, longitude: 5.02}
  Dortmund: {latitude: 51.52, longitude: 7.45}
  Dresden: {latitude: 51.05, longitude: 13.74}
  Dublin: {latitude: 53.34, longitude: -6.27}
  Dusseldorf: {latitude: 51.22, longitude: 6.78}
  Edinburgh: {latitude: 55.95, longitude: -3.2}
  El Paso: {latitude: 31.76, longitude: -106.49}
  Essen: {latitude: 51.45, longitude: 7.02}
  Florence: {latitude: 43.77, longitude: 11.25}
  Fort Worth: {latitude: 32.73, longitude: -97.32}
  Frankfurt: {latitude: 50.12, longitude: 8.68}
  Galati: {latitude: 45.45, longitude: 28.05}
  Geneva: {latitude: 46.2, longitude: 6.15}
  Genoa: {latitude: 44.41, longitude: 8.93}
  Gijon: {latitude: 43.54, longitude: -5.66}
  Glasgow: {latitude: 55.87, longitude: -4.26}
  Granada: {latitude: 37.19, longitude: -3.61}
  Greensboro: {latitude: 36.07, longitude: -79.79}
  Grenoble: {latitude: 45.17, longitude: 5.72}
  Guadalajara: {latitude: 20.67, longitude: -103.33}
  Hamburg: {latitude: 53.55, longitude: 10.0}
  Hamilton: {latitude: 43.26, longitude: -79.87}
  Harrisburg: {latitude: 40.27, longitude: -76.88}
  Helsinki: {latitude: 60.17, longitude: 24.94}
  Herndon: {latitude: 38.97, longitude: -77.39}
  Houston: {latitude: 29.76, longitude: -95.36}
  Indianapolis: {latitude: 39.77, longitude: -86.16}
  Jackson: {latitude: 32.3, longitude: -90.18}
  Jacksonville: {latitude: 30.33, longitude: -81.66}
  junction1: {}
  junction2: {}
  junction3: {}
  junction4: {}
  junction5: {}
  junction6: {}
  junction7: {}
  junction8: {}
  junction9: {}
  junction10: {}
  junction11: {}
  Kansas City: {latitude: 39.11, longitude: -94.63}
  Kapitan Andreevo: {latitude: 41.72, longitude: 26.32}
  Kharkiv: {latitude: 50.0, longitude: 36.25}
  Kiev: {latitude: 50.45, longitude: 30.52}
  Krakow: {latitude: 50.08, longitude: 19.92}
  Laredo: {latitude: 27.51, longitude: -99.51}
  Las Vegas: {latitude: 36.17, longitude: -115.14}
  Leeds: {latitude: 53.8, longitude: -1.55}
  Leon: {latitude: 42.6, longitude: -5.57}
  Lille: {latitude: 50.63, longitude: 3.07}
  Lisbon: {latitude: 38.72, longitude: -9.13}
  Liverpool Southport: {latitude: 53.41, longitude: -2.98}
  Ljubljana: {latitude: 46.05, longitude: 14.51}
  Logrono: {latitude: 42.47, longitude: -2.45}
  London: {latitude: 51.51, longitude: -0.13}
  Los Angeles: {latitude: 34.05, longitude: -118.24}
  Louisville: {latitude: 38.25, longitude: -85.76}
  Luxembourg: {latitude: 49.61, longitude: 6.13}
  Lyon: {latitude: 45.75, longitude: 4.85}
  Madrid: {latitude: 40.42, longitude: -3.7}
  Mainz-Wiesbaden: {latitude: 50.0, longitude: 8.27}
  Malaga: {latitude: 36.72, longitude: -4.42}
  Malmo: {latitude: 55.61, longitude: 13.0}
  Manchester: {latitude: 53.48, longitude: -2.24}
  Mannheim: {latitude: 49.49, longitude: 8.46}
  Marseille: {latitude: 43.3, longitude: 5.4}
  McAllen: {latitude: 26.2, longitude: -98.23}
  Memphis: {latitude: 35.15, longitude: -90.05}
  Mexico City: {latitude: 19.43, longitude: -99.13}
  Miami: {latitude: 25.77, longitude: -80.19}
  Milan: {latitude: 45.46, longitude: 9.19}
  Milwaukee: {latitude: 43.04, longitude: -87.91}
  Minneapolis: {latitude: 44.98, longitude: -93.26}
  Monterrey: {latitude: 25.67, longitude: -100.32}
  Montpellier: {latitude: 43.6, longitude: 3.88}
  Montreal: {latitude: 45.51, longitude: -73.59}
  Munich: {latitude: 48.14, longitude: 11.58}
  Munster: {latitude: 51.96, longitude: 7.63}
  Murcia: {latitude: 37.98, longitude: -1.12}
  Nantes: {latitude: 47.22, longitude: -1.55}
  Nashville: {latitude: 36.17, longitude: -86.78}
  New Orleans: {latitude: 29.95, longitude: -90.08}
  New York: {latitude: 40.71, longitude: -74.01}
  Newark: {latitude: 40.74, longitude: -74.17}
  Newcastle: {latitude: 54.97, longitude: -1.61}
  Nice: {latitude: 43.7, longitude: 7.27}
  Nuremberg: {latitude: 49.45, longitude: 11.07}
  Oakland: {latitude: 37.8, longitude: -122.27}
  Odessa: {latitude: 46.48, longitude: 30.73}
  Oklahoma City: {latitude: 35.47, longitude: -97.52}
  Omaha: {latitude: 41.26, longitude: -95.94}
  Orange County: {latitude: 33.79, longitude: -117.85}
  Orlando: {latitude: 28.54, longitude: -81.38}
  Oslo: {latitude: 59.91, longitude: 10.75}
  Padua-Venice: {latitude: 45.44, longitude: 12.33}
  Paris: {latitude: 48.85, longitude: 2.35}
  Philadelphia: {latitude: 39.95, longitude: -75.16}
  Phoenix: {latitude: 33.45, longitude: -112.07}
  Pittsburgh: {latitude: 40.44, longitude: -80.0}
  Poiters: {latitude: 46.58, longitude: 0.33}
  Portland: {latitude: 45.52, longitude: -122.68}
  Porto: {latitude: 41.15, longitude: -8.62}
  Prague: {latitude: 50.09, longitude: 14.42}
  Providence: {latitude: 41.82, longitude: -71.41}
  Queretaro: {latitude: 20.6, longitude: -100.38}
  Raleigh: {latitude: 35.77, longitude: -78.64}
  Reims: {latitude: 49.25, longitude: 4.03}
  Rennes: {latitude: 48.08, longitude: -1.68}
  Rome: {latitude: 41.89, longitude: 12.48}
  Rotterdam: {latitude: 51.92, longitude: 4.48}
  Rouen: {latitude: 49.44, longitude: 1.1}
  Sacramento: {latitude: 38.58, longitude: -121.49}
  Salt Lake City: {latitude: 40.76, longitude: -111.89}
  San Antonio: {latitude: 29.42, longitude: -98.49}
  San Diego: {latitude: 32.72, longitude: -117.16}
  San Francisco: {latitude: 37.77, longitude: -122.42}
  San Sebastian: {latitude: 43.31, longitude: -1.97}
  Santa Clara: {latitude: 37.35, longitude: -121.96}
  Santander: {latitude: 43.46, longitude: -3.8}
  Seattle: {latitude: 47.61, longitude: -122.33}
  Sevilla: {latitude: 37.38, longitude: -5.99}
  Slough: {latitude: 51.5, longitude: -0.58}
  Sofia: {latitude: 42.7, longitude: 23.32}
  Sophia: {latitude: 43.62, longitude: 7.05}
  South Bend: {latitude: 41.68, longitude: -86.25}
  St Louis: {latitude: 38.63, longitude: -90.2}
  Stamford: {latitude: 41.05, longitude: -73.54}
  Stockholm: {latitude: 59.33, longitude: 18.06}
  Strasbourg: {latitude: 48.58, longitude: 7.75}
  Stuttgart: {latitude: 48.78, longitude: 9.18}
  Tallinn: {latitude: 59.44, longitude: 24.75}
  Tampa: {latitude: 27.95, longitude: -82.46}
  Timisoara: {latitude: 45.75, longitude: 21.23}
  Toledo: {latitude: 41.66, longitude: -83.56}
  Toronto: {latitude: 43.65, longitude: -79.38}
  Toulouse: {latitude: 43.6, longitude: 1.44}
  Tours: {latitude: 47.38, longitude: 0.68}
  Tulsa: {latitude: 36.15, longitude: -95.99}
  Valencia: {latitude: 39.47, longitude: -0.38}
  Varna: {latitude: 43.22, longitude: 27.92}
  Vienna: {latitude: 48.21, longitude: 16.37}
  Vigo: {latitude: 42.23, longitude: -8.72}
  Warsaw: {latitude: 52.23, longitude: 21.01}
  Washington: {latitude: 38.9, longitude: -77.04}
  White Plains: {latitude: 41.03, longitude: -73.76}
  Worcester: {latitude: 42.26, longitude: -71.8}
  Zagreb: {latitude: 45.81, longitude: 15.98}
  Zaragoza: {latitude: 41.66, longitude: -0.88}
  Zurich: {latitude: 47.37, longitude: 8.55}
links:
  - {source: Albany, target: Buffalo}
  - {source: Albany, target: Montreal}
  - {source: Albany, target: New York}
  - {source: Albany, target: Worcester}
  - {source: Albuquerque, target: Colorado Springs}
  - {source: Albuquerque, target: El Paso}
  - {source: Alicante, target: Murcia}
  - {source: Alicante, target: Valencia}
  - {source: Amsterdam, target: Antwerp}
  - {source: Amsterdam, target: Cambridge}
  - {source: Amsterdam, target: Dusseldorf}
  - {source: Antwerp, target: Brussels}
  - {source: Arezzo, target: Florence}
  - {source: Arezzo, target: Rome}
  - {source: Atlanta, target: Charlotte}
  - {source: Atlanta, target: Jacksonville}
  - {source: Atlanta, target: junction5}
  - {source: Atlanta, target: Nashville}
  - {source: Austin, target: Houston}
  - {source: Austin, target: San Antonio}
  - {source: Avila, target: Bilbao}
  - {source: Avila, target: Coimbra}
  - {source: Avila, target: Madrid}
  - {source: Badajoz, target: Lisbon}
  - {source: Badajoz, target: Sevilla}
  - {source: Balchik, target: Constanta}
  - {source: Balchik, target: Varna}
  - {source: Baltimore, target: Philadelphia}
  - {source: Baltimore, target: Washington}
  - {source: Barcelona, target: junction6}
  - {source: Barcelona, target: Valencia}
  - {source: Basel, target: Bern}
  - {source: Basel, target: Zurich}
  - {source: Berlin, target: Dresden}
  - {source: Berlin, target: Hamburg}
  - {source: Bern, target: Geneva}
  - {source: Bilbao, target: Logrono}
  - {source: Bilbao, target: San Sebastian}
  - {source: Bilbao, target: Santander}
  - {source: Birmingham, target: junction5}
  - {source: Birmingham, target: Nashville}
  - {source: Boca Raton, target: Miami}
  - {source: Boise, target: Portland}
  - {source: Boise, target: Salt Lake City}
  - {source: Bologna, target: Florence}
  - {source: Bologna, target: Padua-Venice}
  - {source: Bordeaux, target: Poiters}
  - {source: Bordeaux, target: San Sebastian}
  - {source: Bordeaux, target: Toulouse}
  - {source: Boston, target: Liverpool Southport}
  - {source: Boston, target: London}
  - {source: Boston, target: Providence}
  - {source: Boston, target: Worcester}
  - {source: Bratislava, target: Brno}
  - {source: Bratislava, target: Bucharest}
  - {source: Bratislava, target: Budapest}
  - {source: Bratislava, target: Kiev}
  - {source: Bratislava, target: Vienna}
  - {source: Bremen, target: Hamburg}
  - {source: Bremen, target: Munster}
  - {source: Brno, target: Krakow}
  - {source: Brno, target: Prague}
  - {source: Brussels, target: London}
  - {source: Brussels, target: Paris}
  - {source: Bucharest, target: Constanta}
  - {source: Bucharest, target: Galati}
  - {source: Bucharest, target: junction10}
  - {source: Bucharest, target: junction11}
  - {source: Budapest, target: Timisoara}
  - {source: Buffalo, target: Cleveland}
  - {source: Buffalo, target: Hamilton}
  - {source: Burgas, target: Kapitan Andreevo}
  - {source: Burgas, target: Varna}
  - {source: Caen, target: Rennes}
  - {source: Caen, target: Rouen}
  - {source: Cambridge, target: Leeds}
  - {source: Charlotte, target: junction3}
  - {source: Chicago, target: Des Moines}
  - {source: Chicago, target: Milwaukee}
  - {source: Chicago, target: South Bend}
  - {source: Chicago, target: St Louis}
  - {source: Cincinnati, target: Cleveland}
  - {source: Cleveland, target: Columbus}
  - {source: Cleveland, target: Dayton}
  - {source: Cleveland, target: Pittsburgh}
  - {source: Cleveland, target: Toledo}
  - {source: Coimbra, target: Lisbon}
  - {source: Coimbra, target: Porto}
  - {source: Cologne, target: Dusseldorf}
  - {source: Colorado Springs, target: Denver}
  - {source: Columbus, target: Indianapolis}
  - {source: Copenhagen, target: Hamburg}
  - {source: Copenhagen, target: Malmo}
  - {source: Copenhagen, target: Oslo}
  - {source: Dallas, target: Fort Worth}
  - {source: Dallas, target: Houston}
  - {source: Dallas, target: Tulsa}
  - {source: Denver, target: Kansas City}
  - {source: Denver, target: Salt Lake City}
  - {source: Des Moines, target: Minneapolis}
  - {source: Des Moines, target: Omaha}
  - {source: Detroit, target: Toledo}
  - {source: Dijon, target: Lyon}
  - {source: Dortmund, target: Essen}
  - {source: Dortmund, target: Munster}
  - {source: Dresden, target: Nuremberg}
  - {source: Dresden, target: Prague}
  - {source: Dublin, target: junction2}
  - {source: Dublin, target: London}
  - {source: Dublin, target: Manchester}
  - {source: Dusseldorf, target: Essen}
  - {source: Dusseldorf, target: Frankfurt}
  - {source: Edinburgh, target: Glasgow}
  - {source: Edinburgh, target: Newcastle}
  - {source: El Paso, target: Phoenix}
  - {source: El Paso, target: San Antonio}
  - {source: Fort Worth, target: Oklahoma City}
  - {source: Frankfurt, target: Mainz-Wiesbaden}
  - {source: Frankfurt, target: Mannheim}
  - {source: Frankfurt, target: Philadelphia}
  - {source: Frankfurt, target: Strasbourg}
  - {source: Galati, target: Odessa}
  - {source: Geneva, target: Grenoble}
  - {source: Genoa, target: junction7}
  - {source: Genoa, target: Milan}
  - {source: Genoa, target: Rome}
  - {source: Gijon, target: Leon}
  - {source: Gijon, target: Santander}
  - {source: Glasgow, target: Manchester}
  - {source: Granada, target: Malaga}
  - {source: Granada, target: Murcia}
  - {source: Greensboro, target: junction3}
  - {source: Greensboro, target: Raleigh}
  - {source: Grenoble, target: Lyon}
  - {source: Guadalajara, target: Queretaro}
  - {source: Hamilton, target: Toronto}
  - {source: Harrisburg, target: Philadelphia}
  - {source: Harrisburg, target: Pittsburgh}
  - {source: Harrisburg, target: Washington}
  - {source: Helsinki, target: Stockholm}
  - {source: Helsinki, target: Tallinn}
  - {source: Herndon, target: Washington}
  - {source: Houston, target: junction1}
  - {source: Indianapolis, target: Louisville}
  - {source: Indianapolis, target: South Bend}
  - {source: Jackson, target: junction4}
  - {source: Jackson, target: Memphis}
  - {source: Jackson, target: New Orleans}
  - {source: Jacksonville, target: Orlando}
  - {source: junction1, target: junction4}
  - {source: junction1, target: New Orleans}
  - {source: junction2, target: Manchester}
  - {source: junction2, target: Slough}
  - {source: junction3, target: Washington}
  - {source: junction4, target: junction5}
  - {source: junction6, target: Montpellier}
  - {source: junction6, target: Toulouse}
  - {source: junction7, target: Nice}
  - {source: junction7, target: Sophia}
  - {source: junction8, target: Luxembourg}
  - {source: junction8, target: Reims}
  - {source: junction8, target: Strasbourg}
  - {source: junction9, target: Ljubljana}
  - {source: junction9, target: Padua-Venice}
  - {source: junction9, target: Vienna}
  - {source: junction10, target: Kapitan Andreevo}
  - {source: junction10, target: Sofia}
  - {source: junction11, target: Sofia}
  - {source: junction11, target: Timisoara}
  - {source: Kansas City, target: St Louis}
  - {source: Kansas City, target: Tulsa}
  - {source: Kharkiv, target: Kiev}
  - {source: Kiev, target: Odessa}
  - {source: Krakow, target: Warsaw}
  - {source: Laredo, target: McAllen}
  - {source: Laredo, target: San Antonio}
  - {source: Las Vegas, target: Los Angeles}
  - {source: Leeds, target: Liverpool Southport}
  - {source: Leeds, target: Newcastle}
  - {source: Leon, target: Vigo}
  - {source: Lille, target: London}
  - {source: Lille, target: Paris}
  - {source: Liverpool Southport, target: Montreal}
  - {source: Ljubljana, target: Zagreb}
  - {source: Logrono, target: Zaragoza}
  - {source: London, target: Manchester}
  - {source: London, target: Montreal}
  - {source: London, target: New York}
  - {source: Los Angeles, target: Orange County}
  - {source: Los Angeles, target: Santa Clara}
  - {source: Louisville, target: Nashville}
  - {source: Luxembourg, target: Mainz-Wiesbaden}
  - {source: Lyon, target: Marseille}
  - {source: Lyon, target: Paris}
  - {source: Madrid, target: Valencia}
  - {source: Malaga, target: Sevilla}
  - {source: Malmo, target: Stockholm}
  - {source: Mannheim, target: Stuttgart}
  - {source: Marseille, target: Montpellier}
  - {source: Marseille, target: Sophia}
  - {source: McAllen, target: Monterrey}
  - {source: Memphis, target: Nashville}
  - {source: Memphis, target: Tulsa}
  - {source: Mexico City, target: Queretaro}
  - {source: Miami, target: Orlando}
  - {source: Miami, target: Tampa}
  - {source: Milan, target: Padua-Venice}
  - {source: Milan, target: Zurich}
  - {source: Milwaukee, target: Minneapolis}
  - {source: Monterrey, target: Queretaro}
  - {source: Montreal, target: Toronto}
  - {source: Munich, target: Nuremberg}
  - {source: Munich, target: Stuttgart}
  - {source: Munich, target: Vienna}
  - {source: Nantes, target: Poiters}
  - {source: Nantes, target: Rennes}
  - {source: New Orleans, target: Tampa}
  - {source: New York, target: Paris}
  - {source: New York, target: Stamford}
  - {source: Newark, target: Philadelphia}
  - {source: Oakland, target: Sacramento}
  - {source: Oakland, target: San Francisco}
  - {source: Oklahoma City, target: Tulsa}
  - {source: Orange County, target: San Diego}
  - {source: Orlando, target: Tampa}
  - {source: Oslo, target: Stockholm}
  - {source: Paris, target: Reims}
  - {source: Paris, target: Rouen}
  - {source: Paris, target: Slough}
  - {source: Paris, target: Tours}
  - {source: Paris, target: Washington}
  - {source: Phoenix, target: San Diego}
  - {source: Poiters, target: Tours}
  - {source: Portland, target: Sacramento}
  - {source: Portland, target: Seattle}
  - {source: Porto, target: Vigo}
  - {source: Providence, target: Stamford}
  - {source: Rotterdam, target: Slough}
  - {source: Sacramento, target: Salt Lake City}
  - {source: San Francisco, target: Santa Clara}
  - {source: South Bend, target: Toledo}
  - {source: Stamford, target: White Plains}
  - {source: Stuttgart, target: Zurich}
